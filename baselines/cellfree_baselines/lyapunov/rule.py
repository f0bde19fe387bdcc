"""The V and A_max that PFS and HFS take when none are given.

Each is a constant times a unit, and the units follow from the algorithm's scaling: multiplying all
rates by c changes no decision if A_max and HFS's V grow by c, and PFS's V by c².
`python -m cellfree_baselines.fitting` finds the constants, and what the rule loses.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from cellfree_gym import TUNING_SEEDS, Config, ObservationView, Simulator

Pair = tuple[float, float]
"""Something for V and something for A_max."""

LONG_EPISODE_TURNS = 1_500
"""From this many active slots per UE, PFS gains by holding sets while the rate memory adapts."""


class Scale(NamedTuple):
    """A config's typical network under random scheduling."""

    ues: float
    """K, the covered UEs."""
    share: float
    """s, the share of slots in which a UE is active."""
    rate: float
    """ρ, the mean service rate of an active UE. Its throughput is s·ρ."""


class Form(NamedTuple):
    """One way to set V and A_max: the units for a scale and an episode length, and constants."""

    name: str
    units: Callable[[Scale, int], Pair]
    constants: Pair
    grid: tuple[tuple[float, ...], tuple[float, ...]]
    """The constants that fitting and tuning try."""
    local: bool = False
    """Whether a piece of a large network gives the units well enough."""

    def values(self, config: Config, constants: Pair | None = None) -> Pair:
        scale = scale_of(_piece_of(config) if self.local else config)
        v_unit, a_max_unit = self.units(scale, config.episode_slots)
        v, a_max = constants or self.constants
        return float(f"{v * v_unit:.2g}"), float(f"{a_max * a_max_unit:.2g}")

    def grid_points(self) -> list[Pair]:
        return list(product(*self.grid))


def _pfs_short_units(scale: Scale, _slots: int) -> Pair:
    """Queues of about one slot's service, so that UEs take turns quickly."""
    return scale.rate**2, scale.share * scale.rate


def _pfs_long_units(scale: Scale, slots: int) -> Pair:
    """Queues of a part of the episode's service. A_max fills them in the first slot."""
    throughput = scale.share * scale.rate
    return slots * throughput**2, slots * throughput


def _hfs_units(scale: Scale, slots: int) -> Pair:
    """Queues of a few slots' service, and arrivals that outrun the throughput."""
    return scale.ues * scale.rate * (slots / 1000) ** 0.1, scale.share * scale.rate


PFS_SHORT = Form(
    "PFS, short", _pfs_short_units, (0.5, 1.2), ((0.25, 0.5, 1, 5), (0.8, 1.2, 2, 20)), local=True
)
PFS_LONG = Form(
    "PFS, long", _pfs_long_units, (0.16, 0.5), ((0.08, 0.16, 0.32), (0.25, 0.5, 1.1)), local=True
)
HFS_ANY = Form("HFS", _hfs_units, (2, 1.3), ((1, 2, 4, 10), (1.3, 2, 6)))


def pfs_forms(config: Config) -> tuple[Form, ...]:
    """The form that suits the config, then the other."""
    is_long = config.episode_slots * scale_of(_piece_of(config)).share >= LONG_EPISODE_TURNS
    return (PFS_LONG, PFS_SHORT) if is_long else (PFS_SHORT, PFS_LONG)


def hfs_forms(config: Config) -> tuple[Form, ...]:
    return (HFS_ANY,)


_PROBE_UES, _PROBE_LAYOUTS, _PROBE_TURNS, _PROBE_SLOTS = 300, 8, 30, 500
_PIECE_UES, _PIECE_RUS = 1_000, 100


@lru_cache(maxsize=8)
def scale_of(config: Config) -> Scale:
    """Measured in a short start-up phase on tuning seeds, so it depends on the config alone.

    No formula in the sizes would do, as a site's gains and the power set the rates too.
    """
    slots = math.ceil(_PROBE_TURNS * max(1, config.num_ues / config.max_active))
    probe = config.replace(warmup_slots=min(slots, _PROBE_SLOTS))
    simulator, rates = Simulator(probe), []
    for seed in TUNING_SEEDS[: min(_PROBE_LAYOUTS, math.ceil(_PROBE_UES / config.num_ues))]:
        simulator.reset(seed)
        view = ObservationView(simulator.observation(), probe)
        rates.append(view.expected_rate[view.covered])
    pooled = np.concatenate(rates)
    ues = max(len(pooled) / len(rates), 1)
    rate = config.data_share * float(pooled.mean()) if len(pooled) else 1.0
    return Scale(ues, min(1, config.max_active / ues), max(rate, 1e-9))


def _piece_of(config: Config) -> Config:
    """Of a large drawn network, a part with the same densities. A slot's cost is quadratic in size.

    Its rates are 9% too high at 3,000 UEs. That costs PFS nothing, but HFS a few per cent.
    """
    share = max(_PIECE_UES / config.num_ues, _PIECE_RUS / config.num_rus)
    if share >= 1 or config.layout is not None:
        return config
    return config.replace(
        num_ues=round(share * config.num_ues),
        num_rus=round(share * config.num_rus),
        max_active=math.ceil(share * config.max_active),
        area_side_m=max(math.sqrt(share) * config.area_side_m, min(config.area_side_m, 1.0)),
    )
