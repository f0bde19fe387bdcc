"""The action: its rows, its space, and what is accepted as one."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, NDArray

from cellfree_gym.config import Config
from cellfree_gym.interface.extension import extensions_of, per_config
from cellfree_gym.interface.rows import Block, Column, Rows

_SCORE = Block((Column("schedule", -1),))


@per_config
def action_rows(config: Config) -> Rows:
    """The score, and then the columns of the extensions that are on, named as their controls."""
    blocks = [block for each in extensions_of(config) for block in each.action_blocks()]
    return Rows([_SCORE, *blocks], config)


def action_column(config: Config, control: str) -> int:
    """A control's place in a UE's row. The score's is 0, which also stands for "not offered"."""
    column: int = action_rows(config).places.get(control, 0)
    return column


def action_space(config: Config) -> gym.Space[Any]:
    if config.action_mode == "mask":
        return gym.spaces.MultiBinary(config.num_ues)
    return gym.spaces.Box(*action_rows(config).bounds(), dtype=np.float32)


def checked_action(action: ArrayLike, shape: tuple[int, ...], config: Config) -> NDArray[Any]:
    """One action or a batch as an array of real numbers of the given shape, or a `ValueError`.

    A score for each UE will always do. The other columns are then 0: the paper's rate and power.
    """
    try:
        values = np.asarray(action)
    except ValueError as error:
        raise ValueError(f"the action must be an array of shape {shape}: {error}") from None
    kind = values.dtype.kind
    is_whole = values.shape == shape
    if not is_whole and values.shape != (*shape[:-1], config.num_ues):
        raise ValueError(
            f"the action has shape {values.shape}, but must have shape {shape}: {_form(config)}"
        )
    if kind == "f":
        peak = values.argmax()  # It finds a NaN first, several times faster than `isnan` does.
        if (value := values.item(peak)) != value:
            index = ", ".join(map(str, np.unravel_index(peak, values.shape)))
            raise ValueError(f"action[{index}] is NaN, but each UE needs a real number")
    elif kind not in "biu":
        raise ValueError(f"the action must hold real numbers or booleans, not {values.dtype}")
    if not is_whole:
        scores, values = values, np.zeros(shape)
        action_rows(config).column(values, "schedule")[...] = scores
    return values


def _form(config: Config) -> str:
    """Say in words what an action holds."""
    owners = action_rows(config).per
    if len(owners) == 1:
        return "one number per UE"
    ue, ru = (", ".join(name for name in owners if owners[name] == per) for per in ("ue", "ru"))
    return f"a flat row of {ue} per UE{ru and f', then {ru} per RU'}, or {config.num_ues} scores"
