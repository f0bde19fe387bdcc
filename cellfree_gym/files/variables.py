"""A named array in a file, whose declared size is known before any of it is read."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

from numpy.typing import NDArray

from cellfree_gym.base import limits

MAX_VARIABLES = 10_000

Numbers: TypeAlias = NDArray[Any]
"""Integer, real or complex."""


@dataclass(frozen=True)
class Variable:
    name: str
    shape: tuple[int, ...]
    load: Callable[[], Numbers]

    def read(self, most_entries: int = limits.MAX_LINKS) -> Numbers:
        """The array, unless it is empty or has more than `most_entries`."""
        if min(self.shape, default=1) < 1:
            raise ValueError(f"{self.name} is empty: its shape is {self.shape}")
        if math.prod(self.shape) > most_entries:
            raise ValueError(
                f"{self.name} has shape {self.shape}, beyond its limit of {most_entries:,} entries"
            )
        return self.load()
