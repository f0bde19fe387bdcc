"""Judges the network that a config gives: a wrong unit shows there, wherever it came in."""

import functools
import math
import warnings
from collections import Counter

import numpy as np

from cellfree_gym.config import Config
from cellfree_gym.layout import AnyLayout, DoubtWarning, Layout, Site, members
from cellfree_gym.network.drop import draw_layout
from cellfree_gym.network.symptoms import (
    CHECKS,
    NO_PATH_DB,
    Mistake,
    Sample,
    doubts_of_options,
    metres,
)

_MOST_LINKS = 2_000_000
"""Of a larger set, evenly spaced layouts are judged."""


def describe_network(config: Config) -> list[str]:
    """A line on the site, its SNRs and its coverage; and one more if every UE has a place."""
    samples = _samples(config)
    first, count = samples[0], len(members(config.layout))
    parts = [f"{count:,} layouts"] if count > 1 else []
    if side := first.layout.torus_side_m:
        parts.append(f"{metres(side)} × {metres(side)}, wrapping around")
    elif first.points is not None:
        parts.append(" × ".join(map(metres, np.ptp(first.points, axis=0))))
    if first.layout.tx_power_dbm is not None:
        parts.append(f"UEs send at {first.layout.tx_power_dbm:.3g} dBm")
    best = np.concatenate([sample.best_db for sample in samples])
    if len(best := best[best > min(NO_PATH_DB, best.max() - 1)]):
        low, middle, high = (round(x) for x in np.percentile(best, [0, 50, 100]))
        parts.append(f"the UEs' best links have SNRs of {low} to {high} dB (median {middle})")
    covered = [int(sample.covered.sum()) for sample in samples]
    span = f"{min(covered):,}" + (f" to {max(covered):,}" if min(covered) < max(covered) else "")
    parts.append(f"{span} of {config.num_ues:,} UEs are covered")
    lines = [f"Network{'' if first.given else ', in one draw'}: {'; '.join(parts)}."]
    if config.max_active >= (max(covered) if first.given else config.num_ues) > 0:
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
    for doubt in _judge(config):
        warnings.warn(doubt, DoubtWarning, stacklevel=1)  # One place, so that each shows once.


def refuse_mistakes(layout: AnyLayout) -> None:
    """Raise a `ValueError` for a file whose numbers are all but surely in another unit."""
    config = lenient_config(layout)
    for doubt in _judge(config) if config else ():
        if isinstance(doubt, Mistake):
            raise ValueError(
                f"{doubt}. If the numbers are right, pass them to cellfree_gym.Layout or Site"
            )


def lenient_config(layout: AnyLayout) -> Config | None:
    """For a layout whose config is yet to come: what is doubted under this, is under any."""
    try:
        if isinstance(members(layout)[0], Site):
            return Config(layout=layout, tx_power_dbm=0, snr_threshold=0, pathloss_model="indoor")
        return Config(layout=layout, snr_threshold=1e-3)
    except ValueError:
        return None


@functools.lru_cache(maxsize=1)  # A comparison makes an env for each episode.
def _judge(config: Config) -> tuple[str, ...]:
    """A wrong unit has many symptoms, so each network gets the doubt nearest to the cause."""
    if doubts := tuple(doubts_of_options(config)):
        return doubts
    try:
        samples = _samples(config)
    except ValueError:
        return ()  # The reset raises it.
    first: dict[object, str] = {}
    counts: Counter[object] = Counter()
    for sample in samples:
        for check in CHECKS:
            if doubt := check(sample):
                first.setdefault(check, doubt)
                counts[check] += 1
                break
    if len(samples) == 1:
        return tuple(first.values())
    return tuple(
        type(doubt)(f"in {counts[check]} of {len(samples)} layouts judged, {doubt}")
        for check, doubt in first.items()
    )


def _samples(config: Config) -> list[Sample]:
    networks = members(config.layout) or (None,)
    step = math.ceil(len(networks) * config.num_rus * config.num_ues / _MOST_LINKS)
    rng = np.random.default_rng(0)
    configs = [config.model_copy(update={"layout": network}) for network in networks[::step]]
    return [Sample(c, draw_layout(c, rng), isinstance(c.layout, Layout)) for c in configs]
