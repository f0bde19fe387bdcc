"""What each picture sweeps and shows."""

from typing import Any, NamedTuple

from cellfree_gym import Config


class Variant(NamedTuple):
    """A curve for each policy."""

    policies: tuple[str, ...]
    fields: dict[str, Any]
    """They override the field that is swept, which gives a level line."""
    label: str = ""
    style: dict[str, Any] | None = None
    """Changes to the policy's own."""


class Question(NamedTuple):
    field: str
    values: tuple[float, ...]
    x_label: str
    variants: tuple[Variant, ...]
    y_label: str = "Geometric mean throughput (bit/s/Hz)"
    metric: str = "geometric_mean"
    episode_slots: int = 1000
    """Unless the user gives another length."""
    x_unit: float = 1.0
    x_scale: str = "log"
    apart: bool = False
    """Whether each variant has a panel of its own, with its label as the title."""

    def configs(self, base: Config) -> list[list[Config]]:
        """[variant][value]. A field that the question sets cannot be given in `base`."""
        own = {self.field}.union(*(variant.fields for variant in self.variants))
        if given := sorted(own & base.model_fields_set):
            raise ValueError(
                f"the question about {self.field} sets {given[0]} itself: leave it out"
            )
        if "episode_slots" not in base.model_fields_set:
            base = base.replace(episode_slots=self.episode_slots)
        return [
            [base.replace(**{self.field: value} | variant.fields) for value in self.values]
            for variant in self.variants
        ]


_LASTING = {"association": "conflict_graph"}
_PER_SLOT = {"association": "per_slot", "association_period_slots": None}
_SOLID, _FAINT = {"linestyle": "solid"}, {"linestyle": "dotted", "markerfacecolor": "none"}

_ON_TIME = (
    *("dispatcher", "greedy", "per-ue"),
    *("max-weight", "m-lwdf", "earliest-deadline", "least-work"),
)


def _packets(bits: int, slots: int) -> Variant:
    fields = {"objective": "on_time", "packet_bits": bits, "deadline_slots": slots}
    return Variant(_ON_TIME, fields, f", {bits:,} bits in {slots} slots")


def _moving(name: str, speed_mps: float, colour: str) -> tuple[Variant, Variant]:
    fields = {"speed_mps": speed_mps, "mobility": "random_direction"}
    label, style = f", {name} at {speed_mps:g} m/s", {"color": colour}
    return (
        Variant(("pfs",), fields | _LASTING, label, style),
        Variant(("pfs",), fields | _PER_SLOT, f"{label}, per slot", style | _FAINT),
    )


QUESTIONS = {
    "pilots": Question(
        "pilot_length",
        (2, 5, 10, 20, 40),
        "Pilots",
        (
            Variant(("greedy", "pfs"), _LASTING, ", pilots that last", _SOLID),
            Variant(("greedy", "pfs"), _PER_SLOT, ", per slot", _FAINT),
        ),
    ),
    "period": Question(
        "association_period_slots",
        (30, 100, 300, 1000, 3000),
        "Slots until pilots and clusters are formed anew",
        (*_moving("walking", 1, "#0072b2"), *_moving("driving", 10, "#d55e00")),
        episode_slots=3000,
    ),
    "admission": Question(
        "target_throughput",
        (0.3, 0.4, 0.5, 0.6, 0.8, 1, 1.5, 2),
        "Target (bit/s/Hz)",
        (Variant(("planner", "greedy", "admission", "pfs", "hfs"), {"objective": "admission"}),),
        "Share of the UEs that reach it",
        "satisfied_share",
    ),
    "blocks": Question(
        "resource_blocks",
        (1, 2, 4, 10),
        "Resource blocks, F",
        (Variant(("planner", "greedy", "pfs"), {}),),
    ),
    "load": Question(
        "offered_bps",
        (4e6, 5e6, 5.5e6, 6e6, 7e6, 8e6),
        "Load of each UE (Mbit/s)",
        (_packets(100_000, 50), _packets(12_000, 10)),
        "Share of the packets on time",
        "on_time_share",
        x_unit=1e6,
        x_scale="linear",
        apart=True,
    ),
}
