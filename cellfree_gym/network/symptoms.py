"""What a wrong unit does to a network. Each check gives a doubt with its likely cause, or None."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cellfree_gym.base.arrays import Bools, Floats
from cellfree_gym.config import Config
from cellfree_gym.layout import Layout, Site, members
from cellfree_gym.network.fit import CLEARLY, FAINT_DB, Fit, directions

_MOST_UE_DBM, _MOST_IMPLIED_DBM = 36.0, 50.0
_USUAL_WATTS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.25)
_MOST_NOISE_DBM_PER_HZ = -140.0
_MOST_BEST_SNR_DB = 85.0
"""A phone at 23 dBm, a few metres from an RU and over 10 MHz, stays below it."""
NO_PATH_DB = -100.0
"""Beside real links, a weaker one is a floor that marks a missing path."""
_LEAST_COVERED = 0.25
_HIGHEST_MAST_M = 150.0
_IF_A_LOSS = "if the numbers are a pathloss, name them so, as in --set layout.pathloss_db=NAME"


class Mistake(str):
    """A doubt so strong that a file is refused for it."""


@dataclass(frozen=True)
class Sample:
    """One network that an episode could have."""

    config: Config
    layout: Layout
    given: bool
    """Whether the gains are the user's, rather than a pathloss model's."""

    @functools.cached_property
    def best_db(self) -> Floats:
        """(UE,) the SNR of each UE's best link."""
        return np.asarray(self.layout.snr_db.max(axis=0))

    @property
    def covered(self) -> Bools:
        gain = 10 ** (self.best_db / 10) * self.config.num_antennas
        return (gain >= self.config.snr_threshold) & (gain > 0)

    @functools.cached_property
    def fit(self) -> Fit | None:
        rus, ues = self.layout.ru_positions_m, self.layout.ue_positions_m
        if not self.given or rus is None or ues is None:
            return None
        return Fit.of(self.layout.snr_db, rus, ues)

    @property
    def points(self) -> Floats | None:
        groups = self.layout.ru_positions_m, self.layout.ue_positions_m
        known = [group[:, :2] for group in groups if group is not None]
        return np.concatenate(known) if len(known) == 2 else None


def doubts_of_options(config: Config) -> Iterator[str]:
    power = config.tx_power_dbm
    if power is not None and power > _MOST_UE_DBM:
        yield _too_much_power(power)
    if power is not None and power in _USUAL_WATTS:
        yield f"tx_power_dbm={power:g} looks like watts: {power:g} W are {_db(power) + 30:.3g} dBm"
    noise = config.noise_dbm_per_hz
    given = any(isinstance(network, Layout) for network in members(config.layout))
    if noise > _MOST_NOISE_DBM_PER_HZ and not given:
        yield (
            f"noise_dbm_per_hz={noise:g} looks like the noise of the whole band: per hertz, that "
            f"is {noise - _db(config.bandwidth_hz):.4g}"
        )


def _too_much_power(power_dbm: float) -> str:
    return (
        f"tx_power_dbm={power_dbm:g} is {10 ** (min(power_dbm, 200) / 10 - 3):,.0f} W, far more "
        f"than a UE sends: if it is in milliwatts, {power_dbm:g} mW are {_db(power_dbm):.3g} dBm"
    )


def _of_size(sample: Sample) -> str | None:
    """Degrees or kilometres make a site tiny; millimetres and elevations make it huge."""
    config, layout, points = sample.config, sample.layout, sample.points
    width = 0.0 if points is None else float(np.ptp(points, axis=0).max())
    if points is not None and 0 < width < 5:
        reach = np.abs(points).max(axis=0)
        if reach.min() <= 90 and 10 * width < reach.max() <= 360 and width < 0.5 * layout.num_rus:
            return (Mistake if width < 1 else str)(
                f"all positions lie within {width:.2g} of ({points[0, 0]:g}, {points[0, 1]:g}), "
                "like latitude and longitude: in a CSV file name them lat and lon, or give metres"
            )
    power = layout.tx_power_dbm
    if sample.given:  # The positions' unit changes no gain.
        return _too_much_power(power) if power and power > _MOST_UE_DBM else None
    if config.layout is None and config.area_side_m < 5:
        return f"area_side_m={config.area_side_m:g} is in metres, but looks like kilometres"
    spacing = width / math.sqrt(layout.num_rus)
    least = 1 if config.pathloss_model == "indoor" else 4
    if isinstance(config.layout, Site) and 0 < spacing < least and width < 50:
        return (
            f"the site is {width:.2g} m wide, with an RU every {spacing:.2g} m: if its positions "
            "are in kilometres, head the columns x (km) and y (km), or give metres"
        )
    assert layout.ru_positions_m is not None
    if (height := np.median(layout.ru_positions_m[:, 2])) > _HIGHEST_MAST_M:
        return (
            f"the RUs stand {height:.0f} m high: heights are metres above the ground, not the sea"
        )
    if power and power > _MOST_IMPLIED_DBM:
        return (
            f"on a site {metres(width)} wide, the paper's rule has UEs send at {power:.0f} dBm: "
            "check that lengths are in metres, not centimetres or millimetres, or set tx_power_dbm"
        )
    return None


def _of_equal_values(sample: Sample) -> str | None:
    """One value that is far more common than any other stands for something else."""
    if not sample.given:
        return None
    snr = sample.layout.snr_db
    values, counts = np.unique(snr[snr > FAINT_DB], return_counts=True)
    if len(values) < 8:
        return None
    second, most = np.sort(counts)[-2:]
    if most < max(5, 0.02 * snr.size, 3 * second):
        return None
    return (
        f"{most:,} of {snr.size:,} links have exactly {values[counts.argmax()]:g} dB, and count as "
        "links: if that value means no link, write -inf, or give it as in --set layout.no_link=0"
    )


def _of_scale(sample: Sample) -> str | None:
    """Linear gains are never negative, and tiny or with a long upper tail."""
    snr = sample.layout.snr_db[sample.layout.snr_db > -np.inf]
    if not sample.given or len(snr) < 4 or np.ptp(snr) == 0:
        return None
    if np.array_equal(snr, snr.round(1)):  # Typed, or rounded as only decibels are.
        return None
    power = sample.layout.tx_power_dbm or 0.0
    values = snr - power if 0 <= snr.min() - power < 0.5 else snr  # Perhaps the power was added.
    if values.min() < 0:
        return None
    logs = np.log(values[values > 0])
    # The log-likelihood per value by which a bell curve fits the logarithms better.
    tail = np.log(np.exp(logs).std() / logs.std()) - logs.mean() if logs.std() > 1e-6 else 0
    if values.max() > 1 and tail < (0.1 if len(snr) < 12 else 0.25):
        return None
    sure = len(snr) == sample.layout.snr_db.size and (
        values.max() <= 1 or tail > 0.2 + 2 / len(snr)
    )
    return (Mistake if sure else str)(
        f"the gains run from {values.min():.3g} to {values.max():.3g} and are read as dB, but look "
        "linear: take 10*log10, or name them as in --set layout.snr_linear=NAME (or gain_linear)"
    )


def _of_level(sample: Sample) -> str | None:
    """Best links that are stronger than any radio's, or too weak to serve anyone."""
    best, snr = sample.best_db, sample.layout.snr_db
    if sample.given and best.max() > FAINT_DB:
        best = best[best > NO_PATH_DB]
    median = float(np.median(best))
    options = "check tx_power_dbm, bandwidth_hz and noise_dbm_per_hz, and that lengths are metres"
    if median > _MOST_BEST_SNR_DB or (sample.given and median > 65 and _tails_like_a_loss(snr)):
        cause = f"{_IF_A_LOSS}; else check the noise"
        return (
            f"the UEs' best links have SNRs around {median:.0f} dB, which is implausibly high: "
            f"{cause if sample.given else options}"
        )
    covered = int(sample.covered.sum())
    if best.max() == -np.inf:
        return "there is no link at all"
    if covered < _LEAST_COVERED * len(best):
        cause = (
            "the gains must include transmit power and noise; if they are a path gain or a "
            "received power, name them as in --set layout.gain_db=NAME (or rx_power_dbm)"
        )
        return (
            f"{covered:,} of {snr.shape[1]:,} UEs are covered, and the SNR is at most "
            f"{best.max():.3g} dB: {cause if sample.given else options}"
        )
    return None


def _tails_like_a_loss(snr_db: Floats) -> bool:
    """Few links are short, so gains trail off upwards, and losses downwards."""
    values = snr_db[snr_db > -np.inf]
    if len(values) < 30 or values.min() < 30 or values.std() < 1:
        return False
    skewness = np.mean(((values - values.mean()) / values.std()) ** 3)
    return bool(skewness < -0.3 - math.sqrt(6 / len(values)))


def _of_rise(sample: Sample) -> str | None:
    fit, side = sample.fit, sample.layout.torus_side_m
    if fit is None or fit.evidence(side) > -CLEARLY or fit.fall(side) > -0.3:
        return None
    sure = fit.evidence(None) < -2 * CLEARLY and fit.best_evidence() < CLEARLY
    return (Mistake if sure else str)(f"the SNR rises with distance: {_IF_A_LOSS}")


def _of_positions(sample: Sample) -> str | None:
    """Directions that come from the wrong positions, or from a wrong wrap-around."""
    layout, fit = sample.layout, sample.fit
    rus, ues, side = layout.ru_positions_m, layout.ue_positions_m, layout.torus_side_m
    if fit is None or rus is None or ues is None:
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


def _db(linear: float) -> float:
    return 10 * math.log10(linear)


def metres(length_m: float) -> str:
    return f"{length_m:,.0f} m" if length_m >= 10 else f"{length_m:.2g} m"


CHECKS = (_of_size, _of_equal_values, _of_scale, _of_rise, _of_level, _of_positions)
"""Those nearest to a cause come first."""
