"""Describes and judges the network that a config gives, so that a wrong unit shows."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from cellfree_gym.config import Config
from cellfree_gym.files import unit_checks
from cellfree_gym.layout import Layout, members, settings_of
from cellfree_gym.network.drop import draw_layout

_USUAL_WATTS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.25)
_MOST_NOISE_DBM_PER_HZ = -140.0
_MOST_RULE_DBM = 50.0


def describe_network(config: Config) -> list[str]:
    """A line on the site, its SNRs and its coverage; and one more if every UE has a place."""
    layouts, given = _sample_layouts(config), _has_given_gains(config)
    first, count = layouts[0], len(members(config.layout))
    parts = [f"{count:,} layouts"] if count > 1 else []
    if side := first.torus_side_m:
        parts.append(f"{_metres(side)} × {_metres(side)}, wrapping around")
    elif (points := unit_checks.ground_points(first)) is not None:
        parts.append(" × ".join(map(_metres, np.ptp(points, axis=0))))
    if first.tx_power_dbm is not None:
        parts.append(f"UEs send at {first.tx_power_dbm:.3g} dBm")
    best = np.concatenate([layout.snr_db.max(axis=0) for layout in layouts])
    if len(best := best[best > min(unit_checks.NO_PATH_DB, best.max() - 1)]):
        low, middle, high = (round(x) for x in np.percentile(best, [0, 50, 100]))
        parts.append(f"the UEs' best links have SNRs of {low} to {high} dB (median {middle})")
    covered = [unit_checks.count_covered(layout.snr_db, _least_gain(config)) for layout in layouts]
    span = f"{min(covered):,}" + (f" to {max(covered):,}" if min(covered) < max(covered) else "")
    parts.append(f"{span} of {config.num_ues:,} UEs are covered")
    lines = [f"Network{'' if given else ', in one draw'}: {'; '.join(parts)}."]
    if config.max_active >= (max(covered) if given else config.num_ues) > 0:
        lines.append(
            f"With max_active={config.max_active:,} there is a place for every UE, so most "
            "schedulers have nothing to choose: lower it to compare them."
        )
    return lines


def network_doubts(config: Config) -> list[str]:
    """What its file's reader assumed, and what is implausible, each with its likely cause."""
    return [*(config.layout.assumptions if config.layout else ()), *_judge(config)]


def warn_of_doubts(config: Config) -> None:
    """A `DoubtWarning` for what is implausible. A file's reader has warned of its assumptions."""
    unit_checks.warn(_judge(config))


@functools.lru_cache(maxsize=1)  # A comparison makes an env for each episode.
def _judge(config: Config) -> tuple[str, ...]:
    """The doubts of the config's fields, or if there are none, those of its networks."""
    if doubts := tuple(_doubts_of_fields(config)):
        return doubts
    try:
        layouts = _sample_layouts(config)
    except ValueError:
        return ()  # The reset raises it.
    if _has_given_gains(config):
        found = [unit_checks.doubt_of_gains(layout, _least_gain(config)) for layout in layouts]
    else:
        found = [_doubt_of_drop(config, layout) for layout in layouts]
    return (*unit_checks.summarise(found), *_doubts_of_textbook(config))


def _doubts_of_textbook(config: Config) -> Iterator[str]:
    """Where the textbook's model would run its workspace otherwise than the code that made it."""
    settings = settings_of(config.layout)
    if ("radio_model", config.radio_model) not in settings:
        return
    networks = members(config.layout)
    groups = [points for n in networks for points in (n.ru_positions_m, n.ue_positions_m)]
    if any(points is None or points.shape[1] < 3 for points in groups):
        yield (
            "the workspace has no heights, so every link's elevation is 0: save its distances, or "
            "distanceVertical (10 in the textbook), with the positions"
        )
    used = dict(config)
    if config.tx_power_dbm is None:
        used["tx_power_dbm"] = getattr(networks[0], "tx_power_dbm", None)
    for name, value in settings:
        if used[name] not in (None, value) and not math.isclose(used[name], value, rel_tol=1e-3):
            yield (
                f"the workspace was made with {name}={value:.5g}, but the config has "
                f"{used[name]:.5g}: to repeat its results, say --set {name}={value:.5g}"
            )


def _doubts_of_fields(config: Config) -> Iterator[str]:
    power, noise = config.tx_power_dbm, config.noise_dbm_per_hz
    if doubt := unit_checks.doubt_of_power(power):
        yield doubt
    if power is not None and power in _USUAL_WATTS:
        in_dbm = 10 * math.log10(power) + 30
        yield f"tx_power_dbm={power:g} looks like watts: {power:g} W are {in_dbm:.3g} dBm"
    if noise > _MOST_NOISE_DBM_PER_HZ and not _has_given_gains(config):
        yield (
            f"noise_dbm_per_hz={noise:g} looks like the noise of the whole band: per hertz, that "
            f"is {noise - 10 * math.log10(config.bandwidth_hz):.4g}"
        )


def _doubt_of_drop(config: Config, layout: Layout) -> str | None:
    """Judge gains that the pathloss model drew."""
    if config.layout is None and config.area_side_m < 5:
        return f"area_side_m={config.area_side_m:g} is in metres, but looks like kilometres"
    least_spacing_m = 0 if config.layout is None else 1 if config.pathloss_model == "indoor" else 4
    if doubt := unit_checks.doubt_of_lengths(layout, least_spacing_m):
        return doubt
    power, points = layout.tx_power_dbm or 0, unit_checks.ground_points(layout)
    if power > _MOST_RULE_DBM and points is not None:
        return (
            f"on a site {_metres(np.ptp(points, axis=0).max())} wide, the paper's rule has UEs "
            f"send at {power:.0f} dBm: check that lengths are in metres, not centimetres or "
            "millimetres, or set tx_power_dbm"
        )
    cause = "check tx_power_dbm, bandwidth_hz and noise_dbm_per_hz, and that lengths are metres"
    return unit_checks.doubt_of_level(layout.snr_db, _least_gain(config), cause)


def _sample_layouts(config: Config) -> list[Layout]:
    """One draw of each network that an episode could have, or of some in a large set."""
    networks = unit_checks.spaced_out(members(config.layout), config.num_rus * config.num_ues)
    rng = np.random.default_rng(0)
    configs = [config.model_copy(update={"layout": network}) for network in networks]
    return [draw_layout(each, rng) for each in configs or [config]]


def _has_given_gains(config: Config) -> bool:
    return any(isinstance(network, Layout) for network in members(config.layout))


def _least_gain(config: Config) -> float:
    return config.snr_threshold / config.num_antennas


def _metres(length_m: float) -> str:
    return f"{length_m:,.0f} m" if length_m >= 10 else f"{length_m:.2g} m"
