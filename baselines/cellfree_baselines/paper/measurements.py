"""Runs all experiments, and holds their results for the figures and the tables."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cellfree_baselines.driver import run_all, schedulers_task
from cellfree_baselines.paper import plan, runs
from cellfree_baselines.paper.plan import HEADLINE_V, OURS, PILOT_LENGTH, Assumptions, Size
from cellfree_gym import make_policy
from cellfree_gym.base.arrays import Floats
from cellfree_gym.evaluation.measures.metrics import throughput_metrics
from cellfree_gym.jobs.runner import Task
from cellfree_gym.jobs.store import Store

Run = dict[str, Any]
_INFORMATION_SLOTS = 5_000


class AllActive(NamedTuple):
    """An experiment in which all UEs transmit in every slot."""

    num_ues: int
    pilot_length: int = PILOT_LENGTH
    assumptions: Assumptions = OURS


class Scheduled(NamedTuple):
    """An experiment in which a scheduler picks 40 of 100 UEs."""

    name: str
    v: int | None = None
    assumptions: Assumptions = OURS


Case = AllActive | Scheduled


class Headline(NamedTuple):
    """The experiments behind the headline numbers, under one set of assumptions."""

    best_load: AllActive
    congested: AllActive
    random: Scheduled
    pfs: Scheduled
    hfs: Scheduled

    @classmethod
    def under(cls, assumptions: Assumptions) -> "Headline":
        physics = assumptions._replace(a_max=OURS.a_max)
        return cls(
            AllActive(40, assumptions=physics),
            AllActive(100, assumptions=physics),
            Scheduled("random", assumptions=physics),
            Scheduled("pfs", HEADLINE_V, assumptions),
            Scheduled("hfs", HEADLINE_V, assumptions),
        )


@dataclass(frozen=True)
class Measurements:
    size: Size
    information: Run
    runs: dict[Case, list[Run]]
    """For each case, one run per layout."""

    def throughputs(self, case: Case) -> list[Floats]:
        """The covered UEs' throughputs on each layout."""
        return [np.array(run["throughputs"]) for run in self.runs[case]]

    def pooled(self, case: Case) -> Floats:
        """The throughputs of all layouts together, as the paper's CDFs hold them."""
        return np.concatenate(self.throughputs(case))

    def percentile(self, case: Case, percent: float) -> float:
        return float(np.percentile(self.pooled(case), percent))

    def metric(self, case: Case, name: str) -> Floats:
        """One of `compare`'s throughput metrics, on each layout."""
        return np.array([throughput_metrics(x, 1.0)[name] for x in self.throughputs(case)])

    def mean(self, case: Case, name: str) -> float:
        return float(self.metric(case, name).mean())

    def unsteady(self, case: Case) -> int:
        """On how many layouts the queues failed the test at the end of the run."""
        return sum("drift" in run and run["steady_after"] is None for run in self.runs[case])


def measure(size: Size, store: Store, jobs: int | None, cluster: str | None) -> Measurements:
    """Run what `store` lacks."""
    planned = [(case, task) for case in _cases(size) for task in _tasks(case, size)]
    arguments = (OURS.config(), 0, _INFORMATION_SLOTS)
    tasks = [
        *(task for _, task in planned),
        schedulers_task("one UE", runs.information_run, *arguments),
    ]
    results = run_all(tasks, "Paper", store, jobs, cluster)
    by_case: dict[Case, list[Run]] = {case: [] for case, _ in planned}
    for (case, _), result in zip(planned, results[:-1], strict=True):
        if isinstance(case, AllActive):
            by_case[case] += [{"throughputs": layout} for layout in result["throughputs"]]
        else:
            by_case[case].append(result)
    return Measurements(size, results[-1], by_case)


def _cases(size: Size) -> list[Case]:
    """Those with the longest runs first, so that no worker is left alone with one at the end."""
    cases: list[Case] = [
        *(Scheduled(name, v) for name in ("pfs", "hfs") for v in plan.V_VALUES),
        *(Scheduled(name) for name in plan.QUEUELESS),
        *(AllActive(load, length) for length in size.pilot_lengths for load in size.loads),
        *(case for variant in plan.VARIANTS.values() for case in Headline.under(variant)),
    ]
    return sorted(dict.fromkeys(cases), key=lambda case: -(getattr(case, "v", None) or 0))


def _tasks(case: Case, size: Size) -> Iterator[Task]:
    if isinstance(case, AllActive):
        load, length, assumptions = case
        config = assumptions.config(num_ues=load, max_active=load, pilot_length=length)
        label = f"{load} UEs, {length} pilots"
        yield schedulers_task(
            label, runs.all_active_run, config, size.load_layouts, size.load_slots
        )
        return
    name, v, assumptions = case
    parameters = {"v": v, "a_max": assumptions.a_max} if v else {}
    max_slots = size.max_slots if assumptions == OURS else size.max_variant_slots
    for seed in range(size.layouts):
        policy = make_policy(name, **parameters)
        arguments = (policy, assumptions.config(), seed, size.min_slots, max_slots)
        yield schedulers_task(f"{policy}, seed {seed}", runs.scheduled_run, *arguments)
