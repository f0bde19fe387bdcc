"""What an extension of the model can add, and the list of those that exist.

docs/architecture.md has the recipe for a new one.
"""

import weakref
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import wraps
from typing import Any, ClassVar, Literal, NamedTuple, TypeVar

from numpy.typing import NDArray

from cellfree_gym.base.arrays import Bools, Floats, Ints
from cellfree_gym.config import Config
from cellfree_gym.interface.objectives import OBJECTIVES, Objective
from cellfree_gym.interface.rows import Block
from cellfree_gym.kernel.slot import EpisodeState, Phase, Stage
from cellfree_gym.layout import Layout
from cellfree_gym.network.drop import Drop

Value = TypeVar("Value")
Arrays = dict[str, NDArray[Any]]
Stored = Mapping[str, Any]
"""What a comparison keeps of an episode: the fields of `StoredEpisode`, and all `counts`."""
Look = tuple[str, str, Any, str]
"""A scheduler's name in a legend, and its colour, dashes and marker for matplotlib."""


class Sums(NamedTuple):
    """Each info key and each of the `totals`, summed over an episode's measured slots."""

    arrays: Arrays
    slots: int
    covered: Bools
    """The UEs that metrics count."""

    def mean(self, key: str) -> Floats:
        return self.arrays[key] / self.slots


class Metric(NamedTuple):
    """A figure of merit of an episode, and how reports show it."""

    heading: str
    unit: str = ""
    decimals: int = 3
    table: str = ""
    """The title of the table that has it as a column, if any does."""
    title: str = ""
    """A longer heading, for figures and the table of differences."""
    of: Callable[[Sums], float] | None = None
    """Computes it when the episode ends, to be stored. Without this, `measure` must give it."""
    is_bound: bool = False
    """Whether it bounds the headline metric, and so is a row in the table of differences."""


class Chart(NamedTuple):
    """A figure's data: for each policy, a cumulative share at x = 0, 1, ... up to `end`."""

    curves: dict[str, Floats]
    x_label: str
    y_label: str
    end: int
    beyond: str
    """Names the area right of `end`."""
    remainder: str
    """Names what a curve lacks to 1."""


class Panel(NamedTuple):
    """A chart beside the map, in a picture of one slot."""

    heights: NDArray[Any]
    """One for each UE, or else for each of a fixed number of latest slots, the oldest first."""
    y_label: str
    summary: list[str]
    """Up to four short lines."""
    ranked_by: str = ""
    """Names the heights if they are the UEs'. Such a panel replaces that of the throughputs."""


class NodeCost(NamedTuple):
    """The reward loses `weight` times the mean of an info key over covered UEs, or over RUs."""

    key: str
    per: Literal["ue", "ru"]
    weight: float


class Extension:
    """One feature beyond the paper's model. Only `is_on` has no default.

    An instance belongs to one config. Each episode has its own, which may keep state.
    """

    objectives: ClassVar[dict[str, Objective]] = {}
    """Its rows of the objectives' table."""
    charts: ClassVar[dict[str, Callable[[Mapping[str, Sequence[Stored]], Config], Chart]]] = {}
    """Its figures by their files' stem, each from all policies' episodes."""
    looks: ClassVar[dict[str, Look]] = {}
    """How figures draw the schedulers that are made for it, by their registered names."""
    has_full_buffers: ClassVar[bool] = True
    """Whether it leaves every UE with data to send in every slot."""

    def __init__(self, config: Config) -> None:
        self.config = config

    def is_on(self) -> bool:
        """Whether the config asks for it. If not, only `refusals` is ever called."""
        raise NotImplementedError

    def refusals(self) -> Iterator[str]:
        """Name each combination of fields that makes no sense, with its cure."""
        yield from ()

    def memory(self) -> dict[str, float]:
        """The bytes of its large arrays, by the fields that they grow with."""
        return {}

    def description(self) -> str:
        """A few words for the header of a report, or none."""
        return ""

    # The interface

    def action_blocks(self) -> list[Block]:
        return []

    def observation_blocks(self) -> list[Block]:
        return []

    def info_keys(self) -> tuple[str, ...]:
        """`attach` must enter each one in `episode.info`."""
        return ()

    def node_costs(self) -> list[NodeCost]:
        """Who bears the costs in its reward terms."""
        return []

    # An episode, in the order of the calls

    def link_bounds(self, network: Layout | Drop) -> tuple[int, float]:
        """The most beams and the highest gain that it may give a link during the episode."""
        return 1, 0.0

    def attach(self, episode: EpisodeState) -> None:
        """Make its state, and enter its stages, reward terms and info arrays."""

    def arrange(self, stages: dict[Phase, list[Stage]]) -> None:
        """Rearrange the stages, once all extensions have entered theirs."""

    def follow_links(self, episode: EpisodeState) -> None:
        """Take in `episode.links`, at the reset and after each `renew` of any extension."""

    def skip(self, slots: int) -> None:
        """Move its clocks over start-up slots that are not run, since no sample of theirs lasts."""

    def begin(self, episode: EpisodeState) -> None:
        """Set its state for the first slot, after the start-up phase."""

    def period_slots(self) -> int | None:
        """The slots from one call of `renew` to the next, or None for no calls."""
        return None

    def renew(self, episode: EpisodeState) -> None:
        """Do slow work in Python between two slots. It may replace `episode.links`."""

    def totals(self) -> dict[str, NDArray[Any]]:
        """New arrays of what it has counted since the reset, and the infos do not show."""
        return {}

    # A picture of the last slot

    def panels(self, episode: EpisodeState) -> list[Panel]:
        """Its charts beside the map, with new arrays: the same ones in every slot."""
        return []

    def ru_states(self) -> dict[str, Bools]:
        """New (RU,) masks by their legend's words. The map draws each state paler than the last."""
        return {}

    # A comparison. These are called on instances that were never attached.

    def metrics(self) -> dict[str, Metric]:
        return {}

    def costs(self) -> dict[str, float]:
        """The weights with which metrics are taken off the metric `objective`."""
        return {}

    def follow_infos(self, infos: Arrays) -> Bools | bool:
        """Accumulate what is no plain sum, from the next (slot, ...) infos, the burn-in's too.

        Returns where a UE had nothing to send, which does not count as waiting.
        """
        return False

    def counts(self, sums: Sums) -> dict[str, Ints]:
        """Lists of counts to store with the episode."""
        return {}

    def count_lengths(self) -> dict[str, Collection[int]]:
        """The lengths that each of them may have in a file, with 0 if older files lack it."""
        return {}

    def measure(self, episode: Stored) -> dict[str, float]:
        """Its metrics that follow from a stored episode."""
        return {}

    def notes(self, episodes: Mapping[str, Sequence[Stored]]) -> Iterator[str]:
        """What a reader of the tables must know, from each policy's episodes."""
        yield from ()

    def throughput_marks(self) -> dict[str, float]:
        """Labelled lines for the figure of the throughputs."""
        return {}


EXTENSIONS: list[type[Extension]] = []
"""The static list of extensions/__init__.py, which is the one place that fills it."""


def install(*extensions: type[Extension]) -> None:
    """Make extensions known to the layers below them. Their blocks stand in this order."""
    EXTENSIONS.extend(extensions)
    for extension in extensions:
        OBJECTIVES.update(extension.objectives)


def extensions_of(config: Config) -> list[Extension]:
    """New instances of the extensions that are on."""
    return [extension for kind in EXTENSIONS if (extension := kind(config)).is_on()]


def per_config(derive: Callable[[Config], Value]) -> Callable[[Config], Value]:
    """Cache a function by its config's identity: policies ask in each slot, and hashing is slow."""
    known: dict[int, Value] = {}

    @wraps(derive)
    def cached(config: Config) -> Value:
        if id(config) not in known:
            known[id(config)] = derive(config)
            weakref.finalize(config, known.pop, id(config), None)
        return known[id(config)]

    return cached
