"""The task ids. A task is a preset of `Config`."""

from typing import Any

from cellfree_gym.config import Config, merged_config
from cellfree_gym.envs.small import SMALL_FIELDS
from cellfree_gym.files.layouts import open_layout
from cellfree_gym.layout import AnyLayout, Layout, members

DEFAULT_TASK = "CellFreeUL-v0"
_TEXTBOOK_NETWORK: dict[str, Any] = {
    "num_ues": 40,
    "num_rus": 100,
    "num_antennas": 4,
    "area_side_m": 1000.0,
    "ru_placement": "random",
    "pathloss_model": "microcell",
    "bandwidth_hz": 20e6,
    "noise_dbm_per_hz": -167.0,
    "tx_power_dbm": 20.0,
    "pilot_length": 10,
    "max_cluster_size": 100,
    "snr_threshold": 0.0,
    "radio_model": "textbook",
    "service": "ergodic",
    "pilots_at_full_power": True,
    "observed_links": 20,
    "warmup_slots": 20,
    "episode_slots": 200,
}
TASKS: dict[str, dict[str, Any]] = {
    DEFAULT_TASK: {},
    "CellFreeUL-Small-v0": SMALL_FIELDS,
    "CellFreeUL-Mobile-v0": {
        "speed_mps": 1.0,
        "mobility": "random_direction",
        "controls": ("schedule", "rate"),
    },
    "CellFreeUL-Traffic-v0": {"offered_bps": 6e6, "objective": "on_time"},
    "CellFreeUL-Textbook-v0": {
        **_TEXTBOOK_NETWORK,
        "controls": ("schedule", "power"),
        "objective": "max_min",
        "reward": "exact",
    },
    "CellFreeDL-v0": {
        "direction": "downlink",
        "controls": ("schedule", "power"),
        "reward": "exact",
    },
    "CellFreeUL-Clusters-v0": {
        **_TEXTBOOK_NETWORK,
        "controls": ("schedule", "cluster"),
        "link_cost": 0.15,
        "reward": "exact",
    },
    "CellFreeUL-Energy-v0": {
        "offered_bps": 1.5e6,
        "burst_slots": 200,
        "objective": "on_time",
        "controls": ("schedule", "rate", "sleep"),
        "power_cost": 0.3,
        "episode_slots": 2000,
        "reward": "exact",
    },
}


def task_config(task: str, config: Config | None = None, /, **fields: Any) -> Config:
    """What `gym.make(task, config=config, **fields)` runs.

    The task fills in what `config` does not set. A task that is a whole network gives way to it.
    """
    preset = TASKS.get(task.removeprefix("cellfree_gym:")) if isinstance(task, str) else None
    if preset is None:
        raise ValueError(f"unknown task {task!r:.60}: the ids are {', '.join(TASKS)}")
    if config is not None:
        given = preset if "layout" in preset else getattr(config, "model_fields_set", ())
        preset = {name: value for name, value in preset.items() if name not in given}
    layout = fields.get("layout", getattr(config, "layout", None))
    if layout is not None and "tx_power_dbm" in preset:
        if not isinstance(layout, AnyLayout):
            power_dbm = (preset | fields)["tx_power_dbm"]
            layout = fields["layout"] = open_layout(layout, tx_power_dbm=power_dbm)
        preset = {k: v for k, v in preset.items() if k not in _settled_by(layout)}
    if config is None:
        return merged_config(Config(**preset), fields)
    return merged_config(config, preset | fields)


def _settled_by(layout: AnyLayout) -> list[str]:
    """The fields of a task's network that give way to a layout: its sizes, and a power within."""
    has_power = any(isinstance(one, Layout) and one.tx_power_dbm is None for one in members(layout))
    return ["num_rus", *["num_ues"] * (layout.num_ues is not None), *["tx_power_dbm"] * has_power]
