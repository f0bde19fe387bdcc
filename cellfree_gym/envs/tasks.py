"""The task ids. A task is a preset of `Config`."""

from typing import Any

from cellfree_gym.config import Config, merged_config
from cellfree_gym.envs.small import SMALL_FIELDS

DEFAULT_TASK = "CellFreeUL-v0"
TASKS: dict[str, dict[str, Any]] = {
    DEFAULT_TASK: {},
    "CellFreeUL-Small-v0": SMALL_FIELDS,
    "CellFreeUL-Mobile-v0": {
        "speed_mps": 1.0,
        "mobility": "random_direction",
        "controls": ("schedule", "rate"),
    },
    "CellFreeUL-Traffic-v0": {"offered_bps": 6e6, "objective": "on_time"},
}


def task_config(task: str, config: Config | None = None, /, **fields: Any) -> Config:
    """What `gym.make(task, config=config, **fields)` runs.

    The task fills in what `config` does not set. A task that is a whole network gives way to it.
    """
    preset = TASKS.get(task.removeprefix("cellfree_gym:")) if isinstance(task, str) else None
    if preset is None:
        raise ValueError(f"unknown task {task!r:.60}: the ids are {', '.join(TASKS)}")
    if config is None:
        return merged_config(Config(**preset), fields)
    given = preset if "layout" in preset else getattr(config, "model_fields_set", ())
    return merged_config(config, {k: v for k, v in preset.items() if k not in given} | fields)
