"""A slot as a list of stages, which the radio model and the extensions put together.

Each compiled stage is an entry of its own, so a task compiles and runs only the stages that it
has. `Program` calls them by address, so a whole slot is still one call from Python.
"""

import importlib
import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cache, partial
from inspect import signature
from itertools import groupby
from typing import Annotated, Any, TypeAlias

import numpy as np

from cellfree_gym.base.arrays import Ints
from cellfree_gym.config import Config
from cellfree_gym.kernel.compiler import Record, address_of, call, entry, entry_of_stage
from cellfree_gym.kernel.reference import Reference
from cellfree_gym.kernel.state import Radio, Service
from cellfree_gym.layout import Layout
from cellfree_gym.network.drop import Drop
from cellfree_gym.network.links import Links
from cellfree_gym.physics.uplink import Uplink

_FIRST_STREAMS = ("keys", "movement", "pilot order", "physics")


class Phase(Enum):
    """The parts of a slot, in their order."""

    PREPARE = auto()
    """Bars links from serving, as candidates.py describes."""
    SELECT = auto()
    """Applies the action rule, and reads the action's other columns."""
    ASSOCIATE = auto()
    """Steps 1 and 2: pilots and clusters."""
    FADE = auto()
    """Draws the fading and the pilot noise."""
    COMBINE = auto()
    """Steps 3 to 6: channels, estimates and combiners."""
    TRANSMIT = auto()
    """Step 7: the mutual information."""
    SERVE = auto()
    """Step 8: the service rates."""
    TRACK = auto()
    """Counts the slot, and moves the averages."""
    REMEMBER = auto()
    """Step 9: stores the mutual informations."""
    ADAPT = auto()
    """Step 9: chooses the next rates from them."""
    OBSERVE = auto()
    REWARD = auto()
    """Each stage adds one term to the reward."""


class Compiled:
    """A function that is marked `@stage`, with the one to three records that it takes.

    It is compiled for the records' own classes. Where it asks for a plain `Radio`, all radio
    models share one build.
    """

    def __init__(self, function: Any, *records: Record) -> None:
        self.function, self.records = function, records

    def row(self) -> list[int]:
        """Its row in a `Program`."""
        address = _address(self.function, *map(type, self.records))
        return [address, *(record.address for record in self.records), 0, 0][:4]

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the function by its name. Numba would make another one, and compile it anew."""
        return _named_stage, (self.function.__module__, self.function.__name__, *self.records)


@cache
def _address(function: Any, *classes: Any) -> int:
    hints = (parameter.annotation for parameter in signature(function.py_func).parameters.values())
    classes = tuple(Radio if a is Radio else b for a, b in zip(hints, classes, strict=True))
    return address_of(entry_of_stage(function, *classes))


def _named_stage(module: str, name: str, *records: Record) -> Compiled:
    return Compiled(getattr(importlib.import_module(module), name), *records)


Stage: TypeAlias = Compiled | Callable[[], None]
"""A Python function is a stage too. That is how the NumPy back end runs its twins."""


class Program(Record):
    """Compiled stages that run one after the other. The stages must outlive it."""

    calls: Annotated[Ints, "stage", "address"]
    """The address of a function, then those of its records, filled up with 0."""

    def __init__(self, stages: Iterable[Any]) -> None:
        rows = [stage.row() for stage in stages]
        super().__init__(stage=len(rows), address=4)
        self.calls[:] = rows

    def __call__(self, times: int = 1) -> None:
        run_program.compiled(self.address, times)


_program_at = Program.at


@entry("void(int64, int64)")
def run_program(address: int, times: int) -> None:
    calls = _program_at(address).calls
    for _ in range(times):
        for row in range(len(calls)):
            if calls[row, 3]:
                call(calls[row, 0], calls[row, 1], calls[row, 2], calls[row, 3])
            elif calls[row, 2]:
                call(calls[row, 0], calls[row, 1], calls[row, 2])
            else:
                call(calls[row, 0], calls[row, 1])


def link(stages: Iterable[Stage]) -> Callable[[int], None]:
    """Make a function that runs the stages so many times: a `Program`, if all are compiled."""
    steps: list[Any] = []
    for is_compiled, group in groupby(stages, lambda stage: isinstance(stage, Compiled)):
        run = list(group)
        steps += [Program(run)] if is_compiled else run

    def run_steps(times: int) -> None:
        for step in steps * times:
            step()

    return steps[0] if len(steps) == 1 and isinstance(steps[0], Program) else run_steps


@dataclass(eq=False)
class EpisodeState:
    """What an extension may read and change in a running episode."""

    config: Config
    entropy: list[int]
    network: Layout | Drop
    """As it was drawn at the reset."""
    links: Links
    radio: Radio
    service: Service
    uplink: Uplink
    reference: Reference | None
    """The NumPy radio model, or None on the compiled back end."""
    stages: dict[Phase, list[Stage]] = field(default_factory=dict)
    """The first of each phase is the paper's. An extension replaces it, or appends its own."""
    reward_terms: dict[str, Stage] = field(default_factory=dict)
    """By name. They make up the phase `REWARD`."""
    info: dict[str, Record] = field(default_factory=dict)
    """For each key of the info, the record that has an array of that name."""

    @property
    def layout(self) -> Layout:
        return self.links.layout

    def runner(self, *phases: Phase) -> Callable[[int], None]:
        """Make a function that runs these phases so many times."""
        return link(stage for phase in phases for stage in self.stages[phase])

    def on_back_end(self, compiled: Any, twin: Callable[..., None], *records: Record) -> Stage:
        """The compiled stage on these records, or its twin on the NumPy back end."""
        return partial(twin, *records) if self.reference else Compiled(compiled, *records)


def seeds_for(purpose: str, entropy: list[int]) -> np.random.SeedSequence:
    """An episode's random stream for one purpose. Streams of other purposes do not affect it."""
    known = purpose in _FIRST_STREAMS
    number = _FIRST_STREAMS.index(purpose) if known else zlib.crc32(purpose.encode())
    return np.random.SeedSequence(entropy, spawn_key=(number,))
