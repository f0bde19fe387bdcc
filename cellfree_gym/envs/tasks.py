"""The task ids, what an env's keywords make of a task, and the spec that keeps those keywords.

A task is a preset of `Config`.
"""

import dataclasses
import json
from enum import Enum
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec

from cellfree_gym.config import Config, merged_config
from cellfree_gym.config_files import config_from_dict, config_to_dict
from cellfree_gym.files.layouts import open_layout
from cellfree_gym.layout import AnyLayout, Layout, members

DEFAULT_TASK = "CellFreeUL-v0"
_STORED = "stored_config"


def _small_network() -> Layout:
    """Two RUs, and three pairs of UEs that share three places.

    The two UEs of a pair share a beam at the nearer RU, so they spoil each other's slot. A good
    scheduler takes one UE from each pair, and lets the two take turns. Every number is written out,
    so that the network is the same in every release.
    """
    rus = np.array([[10.0, 15], [50, 15]])
    ues = np.array([[2.0, 24], [4, 22], [9, 5], [11, 3], [58, 14], [61, 16]])
    snr_db = np.array([[4.0, 7, 6, 4, -18, -19], [-18, -17, -16, -15, 8, 5]])
    east, north = (ues[:, axis] - rus[:, axis, None] for axis in (0, 1))
    return Layout(snr_db, np.arctan2(north, east).round(3), ru_positions_m=rus, ue_positions_m=ues)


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
    "CellFreeUL-Small-v0": {
        "layout": _small_network(),
        "max_active": 3,
        "observed_links": 2,
        "episode_slots": 200,
        "reward_window_slots": 10,
    },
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


class UnknownKeyword(TypeError, ValueError):
    """An unknown keyword, in Python's own words: TorchRL offers some on trial, and reads those."""


class StatedLength(int):
    """`episode_slots` as a spec states it. Unlike a user's time limit, it follows the config."""


def config_of_keywords(task: str, config: Any, fields: dict[str, Any]) -> Config:
    """What an env's keywords mean. `config` may be as a spec's JSON holds it."""
    if isinstance(config, dict) and _STORED in config:
        config = config_from_dict(config[_STORED])
    try:
        return task_config(task, config, **fields)
    except ValueError as error:
        unknown = [name for name in fields if name not in Config.model_fields]
        if not unknown:
            raise
        raise UnknownKeyword(f"unexpected keyword argument {unknown[0]!r}; {error}") from None


def task_keywords(task: str) -> dict[str, Any]:
    return {} if task == DEFAULT_TASK else {"env": task}


class Spec(EnvSpec):
    """Gymnasium's spec, with a JSON form also where the keywords hold a `Config` or a layout."""

    @classmethod
    def of(cls, spec: EnvSpec, **changes: Any) -> "Spec":
        given = {f.name: getattr(spec, f.name) for f in dataclasses.fields(EnvSpec) if f.init}
        return cls(**given | changes)

    @classmethod
    def for_task(cls, spec: EnvSpec | None, task: str, **changes: Any) -> "Spec | None":
        if spec is None:
            return None
        return cls.of(spec, kwargs=task_keywords(task) | spec.kwargs, **changes)

    def with_config(self, config: Any) -> "Spec":
        """With every field at its value in `config`, whatever the task's preset is."""
        if isinstance(config, Config):
            config = Config(**dict(config))
        others = {k: v for k, v in self.kwargs.items() if k not in Config.model_fields}
        return Spec.of(self, kwargs=others | {"config": config})

    def to_json(self) -> str:
        return EnvSpec.to_json(self._plain())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, EnvSpec) and vars(self._plain()) == vars(Spec.of(other)._plain())

    def _plain(self) -> "Spec":
        keywords = {k: v.value if isinstance(v, Enum) else v for k, v in self.kwargs.items()}
        # The env that is made from it states its length again, and needs no time limit for that.
        limit = None if isinstance(self.max_episode_steps, StatedLength) else self.max_episode_steps
        spec = Spec.of(self, kwargs=keywords, max_episode_steps=limit)
        fields = {k: v for k, v in keywords.items() if k in Config.model_fields}
        try:
            json.dumps([keywords.get("config"), fields])
        except TypeError:
            task = keywords.get("env", DEFAULT_TASK)
            config = config_of_keywords(task, keywords.get("config"), fields)
            return spec.with_config({_STORED: config_to_dict(config)})
        return spec
