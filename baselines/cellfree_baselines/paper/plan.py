"""Which experiments are run, and how large they are."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from cellfree_gym import Config

V_VALUES = (100, 1_000, 10_000)
HEADLINE_V = V_VALUES[-1]
CDF_LOADS = (40, 60, 100)
PILOT_LENGTH = 20
QUEUELESS = ("random", "round-robin", "max-sum-rate")


@dataclass(frozen=True)
class Size:
    loads: tuple[int, ...]
    """The numbers of UEs, all active, at which the sum throughput is measured."""
    pilot_lengths: tuple[int, ...]
    load_layouts: int
    load_slots: int
    layouts: int
    """Of each experiment with a scheduler."""
    min_slots: int
    max_slots: int
    """A run with queues ends here even if they are not steady."""
    max_variant_slots: int
    """The same under other assumptions than ours, where some queues never become steady."""


FULL = Size(
    loads=(10, 20, 30, 40, 50, 60, 80, 100, 120),
    pilot_lengths=(10, 20, 30, 40),
    load_layouts=50,
    load_slots=1_000,
    layouts=5,
    min_slots=20_000,
    max_slots=1_500_000,
    max_variant_slots=500_000,
)
QUICK = Size(
    loads=(20, 40, 60, 80, 100),
    pilot_lengths=(10, 20, 40),
    load_layouts=4,
    load_slots=200,
    layouts=2,
    min_slots=2_000,
    max_slots=6_000,
    max_variant_slots=6_000,
)


class Assumptions(NamedTuple):
    """What the paper leaves open, and the results may depend on."""

    pilot_choice: str = "least_contaminated"
    shadowing: bool = True
    a_max: float = 100.0

    def config(self, **fields: Any) -> Config:
        # No scheduler of the paper reads the links, and a short observation is copied faster.
        return Config(
            pilot_choice=self.pilot_choice, shadowing=self.shadowing, observed_links=0, **fields
        )


OURS = Assumptions()
VARIANTS = {
    "Ours": OURS,
    "Least used pilot": Assumptions(pilot_choice="least_used"),
    "First free pilot": Assumptions(pilot_choice="first_free"),
    "No shadowing": Assumptions(shadowing=False),
    "A_max = 2": Assumptions(a_max=2.0),
    "A_max = 1,000": Assumptions(a_max=1_000.0),
}
