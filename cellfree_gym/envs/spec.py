"""An env's keywords, and the spec from which other tools make the env again."""

import dataclasses
import json
from enum import Enum
from typing import Any

from gymnasium.envs.registration import EnvSpec

from cellfree_gym.config import Config
from cellfree_gym.config_files import config_from_dict, config_to_dict
from cellfree_gym.envs.tasks import DEFAULT_TASK, task_config

_STORED = "stored_config"


class UnknownKeyword(TypeError, ValueError):
    """TorchRL offers keywords on trial, and withdraws one on Python's own words for this."""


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
    """It has a JSON form also where the keywords hold a `Config` or a layout."""

    @classmethod
    def of(cls, spec: EnvSpec, **changes: Any) -> "Spec":
        given = {field.name: getattr(spec, field.name) for field in _FIELDS}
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


_FIELDS = [field for field in dataclasses.fields(EnvSpec) if field.init]
