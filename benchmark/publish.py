"""Writes the tables of the README and the manual from the results that are stored here.

    python benchmark/publish.py [DIR]

DIR is the output of `cellfree-gym benchmark`. Its results first replace the stored ones. A page
asks for a table with two lines, `<!-- results: NAME -->` and `<!-- end -->`, where NAME is a
task's folder, `overview` or `learning`.
"""

import json
import re
import sys
from functools import cache
from pathlib import Path
from typing import NamedTuple

from cellfree_baselines.benchmark import LINEUPS
from cellfree_gym import Results, load_results
from cellfree_gym.base.intervals import Estimate
from cellfree_gym.report.tables import format_estimate

STORED = Path(__file__).resolve().parent
PAGES = [STORED.parent / "README.md", *sorted((STORED.parent / "docs").rglob("*.md"))]
MARKED = re.compile(r"^(<!-- results: (\S+) -->\n).*?(?=^<!-- end -->$)", re.DOTALL | re.MULTILINE)
_DECIMALS = 4
"""Of the stored throughputs, which then take a third of the space."""


class Column(NamedTuple):
    """A metric, as a table shows it."""

    metric: str
    heading: str
    decimals: int = 3
    scale: float = 1


class Task(NamedTuple):
    """What the tables say of a task."""

    decision: str
    columns: tuple[Column, ...]
    """The first is the task's score."""
    meanings: tuple[tuple[str, str], ...] = ()
    """Of the policies that act otherwise here than `RULES` says."""


MEAN = Column("geometric_mean", "Geometric mean throughput, bit/s/Hz")
WORST = Column("minimum", "Worst UE's throughput, bit/s/Hz")
ON_TIME = Column("on_time_share", "Packets on time, %", 1, 100)
TASKS = {
    "paper": Task(
        "Which 40 of 100 UEs send",
        (MEAN, WORST, Column("longest_wait_slots", "Longest wait, slots", 0)),
    ),
    "small": Task("Which 3 of 6 UEs send", (MEAN,)),
    "mobile": Task(
        "Who sends and at what rate, as UEs walk",
        (MEAN, Column("ceiling", "If its rates were perfect")),
    ),
    "traffic": Task(
        "Who sends before their packets expire",
        (ON_TIME, Column("on_time_percentile_10", "For the 10th-percentile UE, %", 0, 100)),
    ),
    "textbook": Task(
        "Each UE's power",
        (WORST, MEAN),
        (("random", "full power"), ("hfs", "full power"), ("greedy", "full power, in turns")),
    ),
    "downlink": Task("Who is served, with what power", (MEAN, WORST)),
    "clusters": Task(
        "Which RUs serve each UE",
        (
            Column("objective", "Geometric mean throughput less the links' cost"),
            Column("links_per_ue", "Links per UE", 1),
        ),
        (("random", "all links"), ("pfs", "all links")),
    ),
    "energy": Task(
        "Which RUs sleep",
        (
            Column("objective", "Share of packets on time less the power's cost"),
            ON_TIME,
            Column("power_share", "Power, % of the peak", 0, 100),
        ),
        (("random", "always awake"), ("max-weight", "always awake"), ("greedy", "always awake")),
    ),
}
RULES = {
    "pfs": "proportional fair",
    "hfs": "max-min fair",
    "pfs-olla": "PFS, adaptive rates",
    "greedy": "avoids interference",
}
"""What a rule does, where its name does not say."""
GENERAL_LEARNER = "graph"
SPECIALISED_LEARNERS = ("per-ue", "ppo", "planner", "tracker", "dispatcher")
_WINNERS = ("Best rule", f"One learner for all (`{GENERAL_LEARNER}`)", "Best specialised learner")


@cache
def stored(name: str) -> Results:
    """A task's results."""
    return load_results(STORED / name)


def store(source: Path, target: Path) -> None:
    """Copy a results.json, with its throughputs rounded and a line for each episode."""
    document = json.loads(source.read_bytes())
    for models in document["methods"].values():
        for episode in (episode for model in models for episode in model["episodes"]):
            for key in ("throughputs", "told_throughputs"):
                episode[key] = [round(value, _DECIMALS) for value in episode[key]]
    text = json.dumps(document, separators=(",", ":")).replace('{"seed":', '\n{"seed":')
    target.parent.mkdir(exist_ok=True)
    target.write_text(text + "\n", "ascii")


def task_table(name: str) -> str:
    """Every policy on one task."""
    results, task = stored(name), TASKS[name]
    score, *others = task.columns
    learners = dict.fromkeys([GENERAL_LEARNER, *SPECIALISED_LEARNERS], "learned")
    meanings = RULES | learners | dict(task.meanings)
    gain_heading = f"Gain over `{results.reference}`, %"
    rows = [["Policy", score.heading, gain_heading, *(column.heading for column in others)]]
    for policy in results.names:
        rows.append(
            [
                f"`{policy}` ({meanings[policy]})" if policy in meanings else f"`{policy}`",
                _interval(results.estimate(policy, score.metric), score.decimals, score.scale),
                _gain(name, policy, results.reference),
                *(_mean(results, policy, column) for column in others),
            ]
        )
    caption = f"Means over {len(results.seeds)} test episodes, ± half a 95% interval."
    return f"{_markdown(rows)}\n{caption}\n"


def overview() -> str:
    """A row for each task, for the README."""
    headings = ["Task", "The agent decides", "Score, higher is better", "Reference rule"]
    rows = [[*headings, *_WINNERS]]
    for name, lineup in LINEUPS.items():
        results, task = stored(name), TASKS[name]
        score = task.columns[0]
        cells = [
            _named(_mean(results, policy, score), policy) if policy else ""
            for policy in [results.reference, *_winners(name)]
        ]
        rows.append(
            [f"[`{lineup.env}`](docs/tasks/{name}.md)", task.decision, score.heading, *cells]
        )
    return _markdown(rows)


def learning() -> str:
    """The learners' gains over each task's best rule."""
    rows = [["Task", _WINNERS[0], *(f"{heading}, gain in %" for heading in _WINNERS[1:])]]
    for name in LINEUPS:
        rule, *learners = _winners(name)
        cells = [_named(_gain(name, policy, rule), policy) if policy else "" for policy in learners]
        rows.append([f"[{name.title()}](tasks/{name}.md#results)", f"`{rule}`", *cells])
    return _markdown(rows)


def _winners(name: str) -> list[str]:
    """The best policy of each kind in `_WINNERS`, or "" where the task has none."""
    results, metric = stored(name), TASKS[name].columns[0].metric
    ranked = sorted(results.names, key=lambda policy: -results.estimate(policy, metric).mean)
    rules = set(ranked) - {GENERAL_LEARNER, *SPECIALISED_LEARNERS}
    kinds = [rules, [GENERAL_LEARNER], SPECIALISED_LEARNERS]
    return [next((policy for policy in ranked if policy in kind), "") for kind in kinds]


def _named(value: str, policy: str) -> str:
    return value if policy == GENERAL_LEARNER else f"{value} `{policy}`"


def _gain(name: str, policy: str, reference: str) -> str:
    gain = stored(name).gain(policy, TASKS[name].columns[0].metric, reference=reference)
    return "" if gain is None or policy == reference else _interval(gain, 1, 100, "+")


def _mean(results: Results, policy: str, column: Column) -> str:
    return f"{column.scale * results.estimate(policy, column.metric).mean:.{column.decimals}f}"


def _interval(estimate: Estimate, decimals: int, scale: float, sign: str = "") -> str:
    scaled = Estimate(scale * estimate.mean, scale * estimate.half_width)
    return format_estimate(scaled, decimals, sign).replace("-", "−")


def _markdown(rows: list[list[str]]) -> str:
    head, *body = (f"| {' | '.join(row)} |\n" for row in rows)
    return "".join([head, "|---" * len(rows[0]) + "|\n", *body])


def with_tables(page: str) -> str:
    """The page's text, with each marked table as the stored results give it."""

    def fill(match: re.Match[str]) -> str:
        mark, name = match.groups()
        summaries = {"overview": overview, "learning": learning}
        return f"{mark}\n{summaries[name]() if name in summaries else task_table(name)}\n"

    return MARKED.sub(fill, page)


def main(folder: Path | None = None) -> None:
    """Store the folder's results, if one is given, and rewrite the tables."""
    if folder is not None:
        names = [name for name in LINEUPS if (folder / name / "results.json").is_file()]
        if not names:
            sys.exit(f"{folder} holds no results of `cellfree-gym benchmark`")
        for name in names:
            store(folder / name / "results.json", STORED / name / "results.json")
    for page in PAGES:
        page.write_text(with_tables(page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
