"""Fits the constants of `lyapunov/rule.py` on tuning seeds, and measures what the rule loses.

    python -m cellfree_baselines.fitting FOLDER

It prints two Markdown tables. FOLDER keeps the finished runs, so that it can resume.
"""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import typer

from cellfree_baselines import HFS, PFS
from cellfree_baselines.driver import Driver, run_all, schedulers_task
from cellfree_baselines.lyapunov import LyapunovScheduler
from cellfree_baselines.lyapunov.rule import Form, Pair
from cellfree_gym import TUNING_SEEDS, Config
from cellfree_gym.cli.options import JobsOption
from cellfree_gym.interface.metrics import fair_mean
from cellfree_gym.jobs.store import Store, locked

Kind = type[LyapunovScheduler]
_FULL_GRID_SLOTS = 20_000


class FittingCase(NamedTuple):
    network: str
    config: Config
    layouts: int


class GridScore(NamedTuple):
    form: Form
    constants: Pair
    score: float
    steady: bool
    """Whether most layouts ended without a caution."""


def _case(network: str, slots: int, layouts: int, **fields: Any) -> FittingCase:
    return FittingCase(network, Config(episode_slots=slots, observed_links=0, **fields), layouts)


_HORIZONS = ((200, 20), (1_000, 20), (3_000, 5), (5_000, 4), (20_000, 3), (200_000, 2))
_NETWORKS: dict[str, dict[str, Any]] = {
    "Half the size": {"num_ues": 50, "max_active": 20, "num_rus": 6, "area_side_m": 35.4},
    "Twice the size": {"num_ues": 200, "max_active": 80, "num_rus": 24, "area_side_m": 70.7},
    "60 UEs": {"num_ues": 60},
    "200 UEs": {"num_ues": 200},
    "10 active": {"max_active": 10},
    "16 antennas": {"num_antennas": 16},
    "−50 dBm": {"tx_power_dbm": -50},
}
CASES = [
    *(_case("Default", slots, layouts) for slots, layouts in _HORIZONS),
    *(
        _case(network, slots, layouts, **fields)
        for network, fields in _NETWORKS.items()
        for slots, layouts in ((1_000, 6), (10_000, 2))
    ),
]


def score_run(policy: LyapunovScheduler, config: Config, layouts: int) -> dict[str, Any]:
    """The mean of the scheduler's own objective over whole episodes."""
    alpha, slots = config.replace(objective=policy.objective).alpha, config.episode_slots
    scores, cautioned = [], 0
    for seed in TUNING_SEEDS[:layouts]:
        scores.append(fair_mean(Driver(policy, config, seed).advance(slots) / slots, alpha))
        cautioned += bool(policy.cautions())
    return {"score": fmean(scores), "steady": cautioned < layouts / 2}


def search(kind: Kind, case: FittingCase, store: Store, jobs: int | None) -> list[GridScore]:
    """Score the rule, which comes first, and the grid points.

    Longer episodes try a form that does not suit them at its own constants alone. The longest vary
    one constant at a time.
    """
    config = case.config
    suited, *others = kind.forms(config)
    points = [(suited, suited.constants)]
    for at in suited.grid_points():
        on_an_axis = at[0] == suited.constants[0] or at[1] == suited.constants[1]
        if at != suited.constants and (on_an_axis or config.episode_slots <= _FULL_GRID_SLOTS):
            points.append((suited, at))
    for form in others:
        is_cheap = config.episode_slots <= 5_000
        points += [(form, at) for at in (form.grid_points() if is_cheap else [form.constants])]
    policies = [kind(*form.values(config, at)) for form, at in points]
    tasks = [schedulers_task(repr(p), score_run, p, config, case.layouts) for p in policies]
    title = f"{kind.__name__}, {case.network}, {config.episode_slots:,} slots"
    results = run_all(tasks, title, store, jobs)
    return [GridScore(*point, **result) for point, result in zip(points, results, strict=True)]


def loss(trial: GridScore, others: Sequence[GridScore]) -> float:
    """How far a trial's score is below the best, as a share of it."""
    best = max(other.score for other in (trial, *others))
    return 1 - trial.score / best if best > 0 else 0.0


def fit(searches: Sequence[Sequence[GridScore]]) -> dict[Form, Pair]:
    """For each form, the constants with the least mean loss on the cases that it suits.

    Constants that leave the queues far from steady in over a quarter of those cases are out.
    """
    records: dict[Form, dict[Pair, list[tuple[float, bool]]]] = {}
    for trials in searches:
        form = trials[0].form
        own = [trial for trial in trials if trial.form == form]
        if len(own) >= len(form.grid_points()):
            record = records.setdefault(form, defaultdict(list))
            for trial in own:
                record[trial.constants].append((loss(trial, own), trial.steady))

    def rank(outcomes: list[tuple[float, bool]]) -> tuple[bool, float]:
        losses, steady = zip(*outcomes, strict=True)
        return fmean(steady) < 0.75, fmean(losses)

    return {
        form: min((rank(outcomes), at) for at, outcomes in record.items())[1]
        for form, record in records.items()
    }


def main(folder: Path, jobs: JobsOption = None) -> None:
    """Fit and check the rule for V and A_max. FOLDER keeps the finished runs."""
    with locked(folder):
        store = Store(folder, {"command": "fitting"})
        found = [[search(kind, case, store, jobs) for kind in (PFS, HFS)] for case in CASES]
    searches, rows = [], []
    for case, (pfs, hfs) in zip(CASES, found, strict=True):
        searches += [pfs, hfs]
        cells = [
            case.network,
            f"{case.layouts} × {case.config.episode_slots:,}",
            *_describe(pfs[0], case.config),
            f"{loss(pfs[0], [trial for trial in pfs if trial.steady]):.1%}",
            f"{loss(pfs[0], pfs):.1%}",
            *_describe(hfs[0], case.config),
            f"{loss(hfs[0], hfs):.1%}",
        ]
        rows.append(f"| {' | '.join(cells)} |")
    print(
        "| Network | Layouts × slots | PFS V / A_max | Geometric mean | Loss, steady | Loss, any "
        "| HFS V / A_max | Minimum | Loss |\n" + "| --- " * 9 + "|"
    )
    print(*rows, "\n| Form | Constants in use | Fitted |\n| --- | --- | --- |", sep="\n")
    for form, constants in fit(searches).items():
        print(f"| {form.name} | {form.constants} | {constants} |")


def _describe(trial: GridScore, config: Config) -> tuple[str, str]:
    v, a_max = trial.form.values(config, trial.constants)
    return f"{v:,g} / {a_max:,g}", f"{trial.score:.3f}" + "†" * (not trial.steady)


if __name__ == "__main__":
    typer.run(main)
