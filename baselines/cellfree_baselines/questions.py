"""`cellfree-gym questions`: the paper's open questions, each as a sweep of one config field."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

from cellfree_gym import Config, Results, evaluate
from cellfree_gym.cli.options import (
    ClusterOption,
    ConfigOption,
    JobsOption,
    LayoutOption,
    SetOption,
    build_config,
)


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


Compare = Callable[[tuple[str, ...], Config, Path], Results]
"""Of policies, on a config, with a folder to resume from."""


def answer(name: str, configs: list[list[Config]], compare: Compare, folder: Path) -> str:
    """Write the picture into `folder`, and return its means and 95% intervals as a table."""
    # Imported here, so that the commands' help does not wait for matplotlib.
    from cellfree_gym.rendering.style import display_name, line_style, new_figure, save_figure

    question = QUESTIONS[name]
    count = len(question.variants) if question.apart else 1
    figure = new_figure(1.5 + 3.5 * count)
    panels = figure.subplots(1, count, sharey=True, squeeze=False)[0]
    ticks = [f"{value / question.x_unit:,g}" for value in question.values]
    rows = [[question.x_label, *ticks], ["---"] * (1 + len(ticks))]
    for number, (variant, row) in enumerate(zip(question.variants, configs, strict=True), 1):
        points = [
            compare(variant.policies, c, folder / name / f"{number}-{getattr(c, question.field)}")
            for c in row
        ]
        axes = panels[(number - 1) % count]
        if question.apart:
            axes.set_title(variant.label.removeprefix(", "), fontsize="medium")
        for policy in variant.policies:
            label = display_name(policy) + variant.label
            estimates = [results.estimate(policy, question.metric) for results in points]
            means, errors = zip(*estimates, strict=True)
            style = line_style(policy) | (variant.style or {})
            shown = display_name(policy) if question.apart else label
            axes.errorbar(question.values, means, errors, label=shown, markersize=4, **style)
            rows.append([label, *(f"{mean:.3f} ± {error:.3f}" for mean, error in estimates)])
    for axes in panels:
        axes.set(xscale=question.x_scale, xlabel=question.x_label)
        axes.set_xticks(question.values, ticks)
        axes.minorticks_off()
        axes.grid(alpha=0.3)
    panels[0].set_ylabel(question.y_label)
    panels[0].legend(fontsize="small")
    save_figure(figure, folder / name)
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def questions(
    names: Annotated[
        list[str] | None, typer.Argument(help=f"Some of {', '.join(QUESTIONS)}. By default all.")
    ] = None,
    episodes: Annotated[int, typer.Option(min=2, help="Test layouts for each point.")] = 10,
    settings: SetOption = None,
    config_file: ConfigOption = None,
    layout_file: LayoutOption = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="For runs and pictures.")] = Path(
        "questions-results"
    ),
    jobs: JobsOption = None,
    cluster: ClusterOption = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace another experiment's results in DIR.")
    ] = False,
) -> None:
    """Draw the answers to the paper's open questions.

    They are about pilots that last, admission, resource blocks and the load of packets. After an
    interruption, the same command resumes.
    """
    if unknown := [name for name in names or () if name not in QUESTIONS]:
        raise ValueError(f"unknown question {unknown[0]!r}: the names are {', '.join(QUESTIONS)}")
    base = build_config(settings, config_file, layout_file)
    plans = {name: QUESTIONS[name].configs(base) for name in names or QUESTIONS}

    def compare(policies: tuple[str, ...], config: Config, runs: Path) -> Results:
        return evaluate(
            policies,
            range(episodes),
            config=config,
            jobs=jobs,
            cluster=cluster,
            out=runs,
            overwrite=overwrite,
        )

    for name, configs in plans.items():
        print(f"{answer(name, configs, compare, out)}\nThe picture is {out / name}.png.\n")
