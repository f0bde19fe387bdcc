"""The form of the flat action and observation: a row for each UE, then a row for each RU."""

from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellfree_gym.base.arrays import Floats32
from cellfree_gym.config import Config


class Column(NamedTuple):
    """One number of a row, with its bounds."""

    name: str
    low: float = 0.0
    high: float = 1.0


class Block(NamedTuple):
    """Columns that stand together in each UE's row, or in each RU's."""

    columns: tuple[Column, ...]
    repeats: int | None = None
    """For a group that stands several times, as the links do."""
    per: Literal["ue", "ru"] = "ue"


class Rows:
    """Blocks side by side, in the order given."""

    def __init__(self, blocks: Iterable[Block], config: Config) -> None:
        self.columns: dict[str, list[Column]] = {"ue": [], "ru": []}
        self.places: dict[str, Any] = {}
        """Each name's index in its row, or the slice that picks it from a group that repeats."""
        self.per: dict[str, str] = {}
        """Whether a name is in the rows of "ue" or of "ru"."""
        for group, repeats, per in blocks:
            columns, start = self.columns[per], len(self.columns[per])
            columns += group * (1 if repeats is None else repeats)
            for index, column in enumerate(group, start):
                repeated = slice(index, len(columns), len(group))
                self.places[column.name] = index if repeats is None else repeated
                self.per[column.name] = per
        self.widths = len(self.columns["ue"]), len(self.columns["ru"])
        self._ue_shape = config.num_ues, self.widths[0]
        self._ru_shape = config.num_rus, self.widths[1]
        self._edge = config.num_ues * self.widths[0]
        self.size = self._edge + config.num_rus * self.widths[1]

    def ue_rows(self, flat: NDArray[Any]) -> NDArray[Any]:
        """View a flat array, or a batch of them, as (..., UE, column)."""
        return flat[..., : self._edge].reshape(flat.shape[:-1] + self._ue_shape)

    def ru_rows(self, flat: NDArray[Any]) -> NDArray[Any]:
        """View the rest of it as (..., RU, column)."""
        return flat[..., self._edge :].reshape(flat.shape[:-1] + self._ru_shape)

    def column(self, flat: NDArray[Any], name: str) -> NDArray[Any]:
        """View one name's values in all rows."""
        rows = self.ue_rows(flat) if self.per[name] == "ue" else self.ru_rows(flat)
        values: NDArray[Any] = rows[..., self.places[name]]
        return values

    def bounds(self) -> tuple[Floats32, Floats32]:
        """The flat array's lowest and highest values."""
        low, high = np.empty((2, self.size), np.float32)
        for per, rows in (("ue", self.ue_rows), ("ru", self.ru_rows)):
            rows(low)[:] = [column.low for column in self.columns[per]]
            rows(high)[:] = [column.high for column in self.columns[per]]
        return low, high
