"""`cellfree-gym questions`: the paper's open questions, each as a sweep of one config field."""

import itertools
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from cellfree_gym import Config, Results, evaluate
from cellfree_gym.base.intervals import gain_interval
from cellfree_gym.cli.options import (
    ClusterOption,
    ConfigOption,
    JobsOption,
    LayoutOption,
    OverwriteOption,
    SetOption,
    build_config,
)
from cellfree_gym.envs.tasks import DEFAULT_TASK, task_config

if TYPE_CHECKING:  # Functions import what draws, so that help does not wait for matplotlib.
    from matplotlib.figure import Figure


class Variant(NamedTuple):
    """A curve for each policy."""

    policies: tuple[str, ...]
    fields: dict[str, Any]
    """They override the field that is swept, which gives a level line."""
    label: str = ""
    style: dict[str, Any] | None = None
    """Changes to the policy's own."""
    task: str = DEFAULT_TASK
    """Its preset fills in the fields that the user leaves out."""


Points = list[list[Results]]
"""[variant][value]."""
Rows = list[list[str]]


def _plot_curves(question: "Question", points: Points, figure: "Figure") -> Rows:
    """Draw each policy's metric against the field, and list the means and 95% intervals."""
    from cellfree_gym.rendering.style import display_name, line_style

    count = len(question.variants) if question.apart else 1
    panels = figure.subplots(1, count, sharey=True, squeeze=False)[0]
    ticks = [f"{value / question.x_unit:,g}" for value in question.values]
    rows = [[question.x_label, *ticks]]
    for number, (variant, row) in enumerate(zip(question.variants, points, strict=True)):
        axes = panels[number % count]
        if question.apart:
            axes.set_title(variant.label.removeprefix(", "), fontsize="medium")
        for policy in variant.policies:
            label = display_name(policy) + variant.label
            estimates = [results.estimate(policy, question.metric) for results in row]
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
    return rows


def _plot_directions(question: "Question", points: Points, figure: "Figure") -> Rows:
    """Draw the CDFs of the UEs' throughputs in both directions, and list the paired changes."""
    from cellfree_gym.rendering.style import display_name, line_style, plot_cdf

    metrics = {"geometric_mean": "geometric mean", "percentile_10": "10th percentile"}
    rows = [["bit/s/Hz", "Uplink", "Downlink", "Change (%)"]]
    panels = figure.subplots(1, len(points), sharey=True)
    for axes, variant, pair in zip(panels, question.variants, points, strict=True):
        for policy in variant.policies:
            for results, look in zip(pair, (_SOLID, _FAINT), strict=True):
                label = f"{display_name(policy)}, {results.config.direction}"
                throughputs = results.throughputs(policy)[:, results.covered]
                plot_cdf(axes, throughputs, label=label, **line_style(policy) | look)
            for metric, words in metrics.items():
                means = ["{:.3f} ± {:.3f}".format(*r.estimate(policy, metric)) for r in pair]
                gain = gain_interval(*(r.values(policy, metric) for r in reversed(pair)))
                change = f"{100 * gain.mean:+.1f} ± {100 * gain.half_width:.1f}" if gain else ""
                rows.append([f"{display_name(policy)}{variant.label}, {words}", *means, change])
        axes.set(xlabel=question.x_label)
        axes.set_title(variant.label.removeprefix(", ").capitalize(), fontsize="medium")
        axes.legend(loc="lower right", fontsize="small")
    panels[0].set_ylabel(question.y_label)
    return rows


def _plot_trade_off(cost: str, question: "Question", points: Points, figure: "Figure") -> Rows:
    """Draw the metric against the metric `cost`: a variant's policies and values form one curve."""
    from cellfree_gym.rendering.style import line_style

    axes, rows = figure.subplots(), [["Policy", question.field, question.x_label, question.y_label]]
    for variant, row in zip(question.variants, points, strict=True):
        curve = []
        for policy, results in itertools.product(variant.policies, row):
            pair = results.estimate(policy, cost), results.estimate(policy, question.metric)
            value = getattr(results.config, question.field)
            rows.append([policy, f"{value:g}", *("{:.3f} ± {:.3f}".format(*e) for e in pair)])
            curve.append((*pair[0], *pair[1]))
        x, x_errors, y, y_errors = zip(*curve, strict=True)
        style = line_style(variant.policies[0]) | (variant.style or {})
        axes.errorbar(
            x, y, y_errors, x_errors, label=variant.label, markersize=4, elinewidth=0.6, **style
        )
    axes.set(xlabel=question.x_label, ylabel=question.y_label)
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right", fontsize="small")
    return rows


class Question(NamedTuple):
    field: str
    values: tuple[Any, ...]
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
    plot: Callable[["Question", Points, "Figure"], Rows] = _plot_curves
    """Draws the picture, and returns the table's heading and rows."""

    def configs(self, base: Config) -> list[list[Config]]:
        """[variant][value]. A field that the question sets cannot be given in `base`."""
        own = {self.field}.union(*(variant.fields for variant in self.variants))
        if given := sorted(own & base.model_fields_set):
            raise ValueError(
                f"the question about {self.field} sets {given[0]} itself: leave it out"
            )
        rows = []
        for variant in self.variants:
            config = task_config(variant.task, base)
            if "episode_slots" not in config.model_fields_set:
                config = config.replace(episode_slots=self.episode_slots)
            rows.append([config.replace(**{self.field: x} | variant.fields) for x in self.values])
        return rows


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


def _sleeping(policy: str, label: str, **style: Any) -> Variant:
    return Variant((policy,), {}, label, style, "CellFreeUL-Energy-v0")


def _strongest(scheduler: str, label: str, **style: Any) -> Variant:
    policies = (f"strongest-rus:policy={scheduler},n={n}" for n in (1, 2, 3, 5, 8, 12, 20))
    return Variant(tuple(policies), {}, label, style, "CellFreeUL-Clusters-v0")


QUESTIONS = {
    "pilots": Question(
        "pilot_length",
        (2, 5, 10, 20, 40),
        "Pilots",
        (
            Variant(("greedy", "pfs"), _LASTING, ", semi-static pilots", _SOLID),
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
    "duality": Question(
        "direction",
        ("uplink", "downlink"),
        "UE throughput (bit/s/Hz)",
        (
            Variant(("pfs", "greedy"), {}, ", the paper's network"),
            Variant(("pfs",), {}, ", the textbook's network", task="CellFreeUL-Textbook-v0"),
        ),
        "Empirical CDF",
        apart=True,
        plot=_plot_directions,
    ),
    "sleep": Question(
        "power_cost",
        (0.03, 0.1, 0.3, 1),
        "Power share",
        (
            _sleeping("sleep-threshold", "Both depths", **_SOLID),
            _sleeping("sleep-threshold:light=0", "Deep sleep only", color="#0072b2", marker="s"),
            _sleeping("sleep-threshold:deep=0", "Light sleep only", color="#d55e00", marker="^"),
        ),
        "Share of the packets on time",
        "on_time_share",
        plot=partial(_plot_trade_off, "power_share"),
    ),
    "links": Question(
        "link_cost",
        (0.15,),
        "Links per UE",
        (
            _strongest("pfs", "Strongest RUs, with PFS", color="#0072b2", **_SOLID),
            _strongest("greedy", "Strongest RUs, with greedy", color="#009e73", marker="^"),
        ),
        plot=partial(_plot_trade_off, "links_per_ue"),
    ),
}


Compare = Callable[[tuple[str, ...], Config, Path], Results]
"""Of policies, on a config, with a folder to resume from."""


def answer(name: str, configs: list[list[Config]], compare: Compare, folder: Path) -> str:
    """Run a question's comparisons, write its picture into `folder`, and return its table."""
    from cellfree_gym.rendering.style import new_figure, save_figure

    question, points = QUESTIONS[name], []
    for number, (variant, row) in enumerate(zip(question.variants, configs, strict=True), 1):
        runs = [(c, folder / name / f"{number}-{getattr(c, question.field)}") for c in row]
        points.append([compare(variant.policies, *run) for run in runs])
    figure = new_figure(1.5 + 3.5 * (len(points) if question.apart else 1))
    heading, *rows = question.plot(question, points, figure)
    save_figure(figure, folder / name)
    return "".join(f"| {' | '.join(row)} |\n" for row in [heading, ["---"] * len(heading), *rows])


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
    overwrite: OverwriteOption = False,
) -> None:
    """Draw the answers to the paper's open questions.

    They are about semi-static pilots, admission, resource blocks, the load of packets, the
    downlink, sleeping RUs and the clusters' size. After an interruption, the same command resumes.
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
