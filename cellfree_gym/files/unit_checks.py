"""Finds wrong units in a layout. Each check gives a doubt with its likely cause, or None.

A wrong unit shows in many ways, so a network gets only the doubt that is nearest to the cause.
network/plausibility.py adds the checks that need a config.
"""

import math
import re
import warnings
from collections.abc import Iterable, Sequence

import numpy as np

from cellfree_gym.base.arrays import Floats
from cellfree_gym.files.fit import CLEARLY, Fit, directions
from cellfree_gym.layout import AnyLayout, DoubtWarning, Layout, Site, members, site_rectangle

NO_PATH_DB = -100.0
"""Beside real links, a weaker one is a floor that marks a missing path."""
_FAINT_DB = -25.0
"""Below this SNR, a link neither serves nor disturbs."""
_MOST_BEST_SNR_DB = 85.0
"""A phone at 23 dBm, a few metres from an RU and over 10 MHz, stays below it."""
_MOST_UE_DBM = 36.0
_LEAST_COVERED = 0.25
_HIGHEST_MAST_M = 150.0
_MOST_LINKS = 2_000_000
_IF_A_LOSS = "if the numbers are a pathloss, name them so, as in --set layout.pathloss_db=NAME"


class _Mistake(str):
    """A doubt so strong that a file is refused for it."""


def check_units(layout: AnyLayout) -> list[str]:
    """The doubts that hold under any config."""
    judged = spaced_out(members(layout), layout.num_rus * (layout.num_ues or 1))
    return summarise(
        [
            doubt_of_gains(network, least_gain=1e-3 / 8)
            if isinstance(network, Layout)
            else doubt_of_lengths(network, least_spacing_m=1)
            for network in judged
        ]
    )


def refuse_mistakes(layout: AnyLayout) -> AnyLayout:
    """The layout, or a `ValueError` if its file's numbers are all but surely in another unit."""
    for doubt in check_units(layout):
        if isinstance(doubt, _Mistake):
            raise ValueError(
                f"{doubt}. If the numbers are right, pass them to cellfree_gym.Layout or Site"
            )
    return layout


def warn(doubts: Iterable[str]) -> None:
    """Raise a `DoubtWarning` for each, all from this one place, so that each shows once."""
    for doubt in doubts:
        warnings.warn(doubt, DoubtWarning, stacklevel=1)


def spaced_out(networks: Sequence[Layout | Site], links_each: int) -> Sequence[Layout | Site]:
    """Evenly spaced members of a set, few enough to be judged quickly."""
    return networks[:: max(1, math.ceil(len(networks) * links_each / _MOST_LINKS))]


def summarise(doubts: Sequence[str | None]) -> list[str]:
    """From a doubt or None for each network: the first of each wording, and how many share it."""
    kinds: dict[tuple[str, ...], list[str]] = {}
    for doubt in filter(None, doubts):
        kinds.setdefault(tuple(re.findall("[a-z]{4,}", doubt)), []).append(doubt)
    share = "in {} of {} layouts judged, " if len(doubts) > 1 else ""
    return [
        type(alike[0])(share.format(len(alike), len(doubts)) + alike[0]) for alike in kinds.values()
    ]


def doubt_of_gains(layout: Layout, least_gain: float) -> str | None:
    """Judge gains that the user gave. A link covers its UE from the linear SNR `least_gain` on."""
    rus, ues = layout.ru_positions_m, layout.ue_positions_m
    fit = None if rus is None or ues is None else Fit.of(layout.snr_db, rus, ues)
    return (
        _of_degrees(layout)  # Any other unit of the positions changes no direction.
        or doubt_of_power(layout.tx_power_dbm)
        or _of_equal_values(layout.snr_db)
        or _of_scale(layout)
        or (_of_rise(fit, layout.torus_side_m) if fit else None)
        or doubt_of_level(layout.snr_db, least_gain)
        or (_of_positions(fit, layout) if fit else None)
    )


def doubt_of_lengths(network: Layout | Site, least_spacing_m: float) -> str | None:
    """Judge positions that set the gains: degrees or kilometres make a site tiny."""
    rus, points = network.ru_positions_m, ground_points(network)
    if doubt := _of_degrees(network):
        return doubt
    if rus is None or points is None:
        return None
    width = np.ptp(points, axis=0).max()
    if 0 < (spacing := width / math.sqrt(len(rus))) < least_spacing_m and width < 50:
        return (
            f"the site is {width:.2g} m wide, with an RU every {spacing:.2g} m: if its positions "
            "are in kilometres, head the columns x (km) and y (km), or give metres"
        )
    if rus.shape[1] == 3 and (height := np.median(rus[:, 2])) > _HIGHEST_MAST_M:
        return (
            f"the RUs stand {height:.0f} m high: heights are metres above the ground, not the sea"
        )
    return None


def doubt_of_power(power_dbm: float | None) -> str | None:
    """Milliwatts that were given as dBm."""
    if power_dbm is None or power_dbm <= _MOST_UE_DBM:
        return None
    return (
        f"tx_power_dbm={power_dbm:g} is {10 ** (min(power_dbm, 200) / 10 - 3):,.0f} W, far more "
        f"than a UE sends: if it is in milliwatts, {power_dbm:g} mW are "
        f"{10 * math.log10(power_dbm):.3g} dBm"
    )


def doubt_of_level(snr_db: Floats, least_gain: float, cause: str | None = None) -> str | None:
    """Best links that are stronger than any radio's, or too weak to serve anyone.

    `cause` is what to blame if a pathloss model drew the gains.
    """
    best = snr_db.max(axis=0)
    if best.max() == -np.inf:
        return "there is no link at all"
    if not cause and best.max() > _FAINT_DB:
        best = best[best > NO_PATH_DB]
    median = float(np.median(best))
    if median > _MOST_BEST_SNR_DB or (not cause and median > 65 and _tails_like_a_loss(snr_db)):
        cause = cause or f"{_IF_A_LOSS}; else check the noise"
        return (
            f"the UEs' best links have SNRs around {median:.0f} dB, which is implausibly high: "
            f"{cause}"
        )
    if (covered := count_covered(snr_db, least_gain)) < _LEAST_COVERED * len(best):
        cause = cause or (
            "the gains must include transmit power and noise; if they are a path gain or a "
            "received power, name them as in --set layout.gain_db=NAME (or rx_power_dbm)"
        )
        return (
            f"{covered:,} of {snr_db.shape[1]:,} UEs are covered, and the SNR is at most "
            f"{best.max():.3g} dB: {cause}"
        )
    return None


def count_covered(snr_db: Floats, least_gain: float) -> int:
    """The number of UEs with a link whose linear SNR reaches `least_gain`."""
    best = 10 ** (snr_db.max(axis=0) / 10)
    return int(np.sum((best >= least_gain) & (best > 0)))


def ground_points(network: Layout | Site) -> Floats | None:
    """(n, 2) positions of all RUs and UEs, if known. Random UEs count by their area's corners."""
    rus, ues = network.ru_positions_m, network.ue_positions_m
    if isinstance(network, Site) and ues is None:
        corner, sides = site_rectangle(network, fallback_side_m=0)
        ues = np.array([corner, corner + sides])
    return None if rus is None or ues is None else np.concatenate([rus[:, :2], ues[:, :2]])


def _of_degrees(network: Layout | Site) -> str | None:
    """Latitude and longitude that were taken for metres."""
    if (points := ground_points(network)) is None:
        return None
    width, reach = np.ptp(points, axis=0).max(), np.abs(points).max(axis=0)
    is_tiny = 0 < width < min(5, 0.5 * network.num_rus)
    if not (is_tiny and reach.min() <= 90 and 10 * width < reach.max() <= 360):
        return None
    return (_Mistake if width < 1 else str)(
        f"all positions lie within {width:.2g} of ({points[0, 0]:g}, {points[0, 1]:g}), "
        "like latitude and longitude: in a CSV file name them lat and lon, or give metres"
    )


def _of_equal_values(snr: Floats) -> str | None:
    """One value that is far more common than any other stands for something else."""
    values, counts = np.unique(snr[snr > _FAINT_DB], return_counts=True)
    if len(values) < 8:
        return None
    second, most = np.sort(counts)[-2:]
    if most < max(5, 0.02 * snr.size, 3 * second):
        return None
    return (
        f"{most:,} of {snr.size:,} links have exactly {values[counts.argmax()]:g} dB, and count as "
        "links: if that value means no link, write -inf, or give the number that the file has "
        "there, as in --set layout.no_link=0"
    )


def _of_scale(layout: Layout) -> str | None:
    """Linear gains are never negative, and tiny or with a long upper tail."""
    snr = layout.snr_db[layout.snr_db > -np.inf]
    if len(snr) < 4 or np.ptp(snr) == 0:
        return None
    if np.array_equal(snr, snr.round(1)):  # Typed, or rounded as only decibels are.
        return None
    power = layout.tx_power_dbm or 0.0
    values = snr - power if 0 <= snr.min() - power < 0.5 else snr  # Perhaps the power was added.
    if values.min() < 0:
        return None
    logs = np.log(values[values > 0])
    # The log-likelihood per value by which a bell curve fits the logarithms better.
    tail = np.log(np.exp(logs).std() / logs.std()) - logs.mean() if logs.std() > 1e-6 else 0
    if values.max() > 1 and tail < (0.1 if len(snr) < 12 else 0.25):
        return None
    sure = len(snr) == layout.snr_db.size and (values.max() <= 1 or tail > 0.2 + 2 / len(snr))
    return (_Mistake if sure else str)(
        f"the gains run from {values.min():.3g} to {values.max():.3g} and are read as dB, but look "
        "linear: take 10*log10, or name them as in --set layout.snr_linear=NAME (or gain_linear)"
    )


def _tails_like_a_loss(snr_db: Floats) -> bool:
    """Few links are short, so gains trail off upwards, and losses downwards."""
    values = snr_db[snr_db > -np.inf]
    if len(values) < 30 or values.min() < 30 or values.std() < 1:
        return False
    skewness = np.mean(((values - values.mean()) / values.std()) ** 3)
    return bool(skewness < -0.3 - math.sqrt(6 / len(values)))


def _of_rise(fit: Fit, side: float | None) -> str | None:
    """A pathloss that was taken for a gain."""
    if fit.evidence(side) > -CLEARLY or fit.fall(side) > -0.3:
        return None
    sure = fit.evidence(None) < -2 * CLEARLY and fit.best_evidence() < CLEARLY
    return (_Mistake if sure else str)(f"the SNR rises with distance: {_IF_A_LOSS}")


def _of_positions(fit: Fit, layout: Layout) -> str | None:
    """Directions that come from the wrong positions, or from a wrong wrap-around."""
    rus, ues, side = layout.ru_positions_m, layout.ue_positions_m, layout.torus_side_m
    if rus is None or ues is None:
        return None
    if not np.allclose(directions(rus, ues, side), layout.angles_rad):
        return None  # The positions are for pictures only.
    for other in (None, fit.best_torus_m()):
        if fit.is_far_better(other, than=side):
            shown = f"a square of about {other:.0f} m that wraps" if other else "a flat site"
            return (
                f"the directions are for torus_side_m={side or 0:g}, but the gains fit {shown} "
                "far better: give the option torus_side_m, which is 0 for a flat site"
            )
    if fit.count >= 30 and fit.evidence(side) < CLEARLY and fit.fall(side) < 0.3:
        return "the SNR does not fall with distance: check that the positions are of the same setup"
    return None
