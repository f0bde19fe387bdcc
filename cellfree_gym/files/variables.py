"""A named array in a file, whose declared size is known before any of it is read."""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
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
        self.check_entries(most_entries)
        return self.load()

    def check_entries(self, most_entries: int = limits.MAX_LINKS) -> None:
        if min(self.shape, default=1) < 1:
            raise ValueError(f"{self.name} is empty: its shape is {self.shape}")
        if math.prod(self.shape) > most_entries:
            raise ValueError(
                f"{self.name} has shape {self.shape}, beyond its limit of {most_entries:,} entries"
            )


Listing: TypeAlias = dict[str, Callable[[], Variable]]
"""By name, a function that describes an array, or says why it is none. The rest stay unopened."""


def in_memory(name: str, values: Numbers) -> Listing:
    return {name: lambda: Variable(name, values.shape, lambda: values)}


@contextmanager
def reporting_damage(what: str) -> Iterator[None]:
    """A library that meets a damaged file may raise anything."""
    try:
        yield
    except Exception as error:
        raise ValueError(f"{what} is damaged or cut short ({str(error)[:80]!r})") from None


def check_matlab_class(name: str, matlab_class: str) -> None:
    if not re.fullmatch(r"double|single|u?int\d+", matlab_class):
        cure = {"sparse": " (use full)", "struct": " (save its fields, with '-struct')"}
        found = f"{matlab_class:.20}{cure.get(matlab_class, '')}"
        raise ValueError(f"{name} must be a numeric array, but its class is {found}")
