"""Whether a config is far from the one that an agent was trained on."""

import hashlib
import math
from collections.abc import Collection, Mapping

from cellfree_agents.weights import Setting, Weights
from cellfree_gym import Config, Layout, LayoutSet
from cellfree_gym.config import OBJECTIVE_ALPHAS

_NEAR_FACTORS = {
    "num_ues": 2.0,
    "num_rus": 2.0,
    "max_active": 2.0,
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
"""A quantity is far once it differs by more than this factor. Those in `_EXACT` must be equal."""
_EXACT = (
    *("objective", "layout", "pathloss_model", "shadowing", "pilot_choice", "tx_power_dbm"),
    *("controls", "association"),
)
_ROUNDING = 1.01


def describe_config(config: Config) -> dict[str, Setting]:
    """The config's fields as plain values, with a digest in place of a layout."""
    fields: dict[str, Setting] = {
        name: ",".join(value) if isinstance(value, tuple) else value for name, value in config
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


def training_cautions(weights: Weights, config: Config, ignore: Collection[str] = ()) -> list[str]:
    """One sentence on what is far from the training config, or none.

    `ignore` names the fields, such as "objective", that the agent's training does not depend on.
    """
    now = _quantities(describe_config(config))
    then = _quantities(describe_config(Config()) | weights.recipe.config)
    far = [
        f"{name} is {_show(now[name])} (trained on {_show(then[name])})"
        for name in (*_EXACT, *_NEAR_FACTORS)
        if name not in ignore and name in now and name in then
        if _is_far(now[name], then[name], _NEAR_FACTORS.get(name))
    ]
    if not far:
        return []
    return [
        f"this config is far from what the agent was trained on: {', '.join(far)}; "
        f"`cellfree-gym train {weights.agent}` trains it on this one"
    ]


def _quantities(fields: Mapping[str, Setting]) -> dict[str, Setting]:
    quantities = dict(fields)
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


def _is_far(now: Setting, then: Setting, factor: float | None) -> bool:
    if factor and isinstance(now, int | float) and isinstance(then, int | float):
        return max(now, then) > factor * _ROUNDING * min(now, then)
    return now != then


def _show(value: Setting) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)
