"""The configs that an agent is trained on, and whether another one is far from them.

Training draws configs near the given one (domain randomisation: Tobin et al., 2017), so that the
weights carry over to such. Beyond those, the distribution-shift check names what differs.
"""

import hashlib
import math
from collections.abc import Collection, Mapping
from typing import TypeAlias

import numpy as np

from cellfree_gym import Config, Layout, LayoutSet
from cellfree_gym.config import OBJECTIVE_ALPHAS
from cellfree_gym.network.drop import draw_layout

Setting: TypeAlias = bool | int | float | str | None
Ranges: TypeAlias = Mapping[str, tuple[float, float]]
"""The lowest and the highest factor by which a training varies each of some fields."""

ANTENNA_FACTORS, SPEED_FACTORS = (1, 1, 2, 4), (1, 1, 1, 0.5, 3, 8)
"""The planner draws from the first, and the tracker takes turns at the second."""
PLANNER_RANGES = {"num_antennas": (min(ANTENNA_FACTORS), max(ANTENNA_FACTORS))}
TRACKER_RANGES = {"speed_mps": (min(SPEED_FACTORS), max(SPEED_FACTORS))}
PER_UE_RANGES = {
    "speed_mps": (0.5, 10.0),
    "offered_bps": (0.65, 1.35),
    "packet_bits": (0.1, 1.0),
    "deadline_slots": (0.18, 1.0),
}
DISPATCHER_RANGES = {
    "offered_bps": (0.6, 1.45),
    "packet_bits": (0.08, 1.5),
    "deadline_slots": (0.12, 1.6),
}

_VARIED_SHARE = 0.4
_OTHER_POWER_SHARE = 0.3
"""Of the varied networks."""
_POWER_SHIFTS_DB = (-15.0, 40.0)
_HIGHEST_SNR_DB = 80.0
"""The observation shows no more."""
_NEAR_LOADS = (0.88, 1.1)
_FAR_LOAD_SHARE, _OTHER_PACKETS_SHARE, _RESIZED_SHARE = 0.35, 0.5, 0.15
_DEADLINE_POWER, _DEADLINE_FACTORS = 0.75, (0.7, 1.4)
"""Smaller packets come with shorter deadlines."""

_NEAR_FACTORS = {
    "num_ues": 2.0,
    "num_rus": 2.0,
    "max_active": 2.0,
    "carrier_ghz": 1.5,
    "bandwidth_hz": 1.5,
    "coherence_symbols": 2.0,
    "association_period_slots": 2.0,
    "num_antennas": 1.5,
    "pilot_length": 1.5,
    "max_cluster_size": 1.5,
    "observed_links": 1.5,
    "angular_spread_rad": 2.0,
    "snr_threshold": 2.0,
    "rate_memory": 2.0,
    "reward_window_slots": 2.0,
    "speed_mps": 2.0,
    "resource_blocks": 2.0,
    "offered_bps": 1.5,
    "packet_bits": 2.0,
    "deadline_slots": 2.0,
    "active UEs per RU": 1.5,
    "share of UEs active": 1.5,
    "area per RU in m²": 2.0,
}
"""A quantity is far once it differs by more than this factor. All others must be equal."""
_ROUNDING = 1.01
_NOT_THE_MODEL = ("warmup_slots", "episode_slots", "action_mode", "backend", "reward")
"""No agent depends on these. Each has a training signal of its own, and not the env's reward."""
SCORING = ("objective", "reward_window_slots", "target_throughput")
"""The fields that say only how throughputs are scored."""


def resize(config: Config, rng: np.random.Generator) -> Config:
    """Draw another size and load at the same density. A layout stays as it is."""
    if config.layout is not None:
        return config
    size, load = 2 ** rng.uniform(-1.2, 1.2), 2 ** rng.uniform(-0.4, 0.4)
    # An even number, as a prime one would put all RUs in one row.
    rus = max(1, round(config.num_rus * size / 2) * 2)
    size = rus / config.num_rus
    changes = {
        "num_rus": rus,
        "num_ues": config.num_ues * size,
        "max_active": min(config.max_active, config.num_ues) * size * load,
        "area_side_m": config.area_side_m * math.sqrt(size),
    }
    return _if_valid(config, changes) or config


def vary_radio(config: Config, rng: np.random.Generator) -> Config:
    """For the planner: at times, draw other antennas and power as well. A layout stays as it is."""
    if config.layout is not None or rng.random() > _VARIED_SHARE:
        return config
    resized = resize(config, rng)
    changes = {"num_antennas": config.num_antennas * float(rng.choice(ANTENNA_FACTORS))}
    if rng.random() < _OTHER_POWER_SHARE:
        example = draw_layout(config, rng)
        shift_db = min(rng.uniform(*_POWER_SHIFTS_DB), _HIGHEST_SNR_DB - example.snr_db.max())
        assert example.tx_power_dbm is not None
        changes["tx_power_dbm"] = example.tx_power_dbm + shift_db
    return _if_valid(resized, changes) or config


def vary_task(config: Config, rng: np.random.Generator) -> Config:
    """For `per-ue`: draw a size, and a speed and traffic where the config has them."""
    resized, (speed, load, packets) = resize(config, rng), rng.random(3)
    positions = {} if config.speed_mps is None else {"speed_mps": speed}
    if config.offered_bps is not None:
        positions |= {"offered_bps": load, "packet_bits": packets, "deadline_slots": packets}
    changes = {}
    for name, position in positions.items():
        low, high = PER_UE_RANGES[name]
        changes[name] = float(getattr(config, name) * low * (high / low) ** position)
    return _if_valid(resized, changes) or config


def vary_traffic(config: Config, rng: np.random.Generator) -> Config:
    """For the dispatcher: draw a load, often other packets, and at times a size."""
    assert config.offered_bps is not None

    def factor(bounds: tuple[float, float]) -> float:
        return math.exp(rng.uniform(*np.log(bounds)))

    resized = resize(config, rng) if rng.random() < _RESIZED_SHARE else config
    loads = DISPATCHER_RANGES["offered_bps"] if rng.random() < _FAR_LOAD_SHARE else _NEAR_LOADS
    changes = {"offered_bps": config.offered_bps * factor(loads)}
    if rng.random() < _OTHER_PACKETS_SHARE:
        size = factor(DISPATCHER_RANGES["packet_bits"])
        slack = size**_DEADLINE_POWER * factor(_DEADLINE_FACTORS)
        changes["packet_bits"] = config.packet_bits * size
        changes["deadline_slots"] = config.deadline_slots * slack
    return _if_valid(resized, changes) or config


def _if_valid(config: Config, changes: Mapping[str, float]) -> Config | None:
    """Apply the changes, with whole-number fields rounded up. None if that passes a limit."""
    counts = [name for name in changes if isinstance(getattr(config, name), int)]
    try:
        return config.replace(**{**changes, **{name: math.ceil(changes[name]) for name in counts}})
    except ValueError:
        return None


def describe_config(config: Config) -> dict[str, Setting]:
    """The config's fields as plain values, with a digest in place of a layout."""
    fields: dict[str, Setting] = {
        name: ",".join(map(str, value)) if isinstance(value, tuple) else value
        for name, value in config
    }
    if (layout := config.layout) is not None:
        arrays = [
            array
            for one in (layout.layouts if isinstance(layout, LayoutSet) else [layout])
            for array in (
                (one.snr_db, one.angles_rad)
                if isinstance(one, Layout)
                else (one.ru_positions_m, one.ue_positions_m)
            )
        ]
        # In 32 bits, so that the last digit of a logarithm does not make it another network.
        content = b"".join(a.astype("<f4").tobytes() for a in arrays if a is not None)
        fields["layout"] = f"{type(layout).__name__} {hashlib.sha256(content).hexdigest()[:8]}"
    return fields


def with_defaults(stored: Mapping[str, Setting]) -> dict[str, Setting]:
    """Complete a stored description. A field that its release lacked was off, as by default."""
    return describe_config(Config()) | dict(stored)


def shifted_fields(
    stored: Mapping[str, Setting], config: Config, ignored: Collection[str], ranges: Ranges
) -> list[str]:
    """Describe each field in which the config is far from the `stored` training config.

    Every field counts unless it is known not to, so a new one needs no line here.

    Args:
        ignored: The fields, such as "objective", that the agent's training does not depend on.
        ranges: How its training varied fields. A value within them is near.
    """
    now, then = _quantities(describe_config(config)), _quantities(with_defaults(stored))
    if then["layout"] is not None:  # A layout's network was not varied.
        ranges = {name: bounds for name, bounds in ranges.items() if name != "num_antennas"}
    return [
        f"{name} is {_show(now[name])} (trained on {_show(then[name])})"
        for name in now
        if name in then and name not in (*ignored, *_NOT_THE_MODEL)
        if _is_far(now[name], then[name], _NEAR_FACTORS.get(name), ranges.get(name, (1, 1)))
    ]


def _quantities(fields: Mapping[str, Setting]) -> dict[str, Setting]:
    """The fields in a form that compares, and the densities in place of the area's side."""
    quantities = {name: value for name, value in fields.items() if name != "area_side_m"}
    names = {alpha: name for name, alpha in OBJECTIVE_ALPHAS.items()}
    if isinstance(objective := fields["objective"], float):
        quantities["objective"] = names.get(objective, objective)
    sizes = [fields[name] for name in ("num_ues", "num_rus", "max_active", "area_side_m")]
    ues, rus, places, side = (float(n) if isinstance(n, int | float) else math.nan for n in sizes)
    if ues > 0 and rus > 0:
        active = quantities["max_active"] = min(places, ues)
        quantities["active UEs per RU"] = active / rus
        quantities["share of UEs active"] = active / ues
        if fields["layout"] is None:
            quantities["area per RU in m²"] = side * side / rus
    return quantities


def _is_far(now: Setting, then: Setting, factor: float | None, varied: tuple[float, float]) -> bool:
    if factor and isinstance(now, int | float) and isinstance(then, int | float):
        was_met = varied[0] * then <= now <= varied[1] * then
        return not was_met and max(now, then) > factor * _ROUNDING * min(now, then)
    return now != then


def _show(value: Setting) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)
