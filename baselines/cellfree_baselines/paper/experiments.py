"""Which experiments are run and how large they are, the runs themselves, and their results."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cellfree_baselines.driver import Driver, run_all, schedulers_task
from cellfree_baselines.lyapunov import STEADY, LyapunovScheduler, drift
from cellfree_baselines.ranking import RandomScheduler
from cellfree_gym import Config, ObservationView, Policy, make_policy
from cellfree_gym.base.arrays import Floats
from cellfree_gym.interface.metrics import throughput_metrics
from cellfree_gym.jobs.store import Store
from cellfree_gym.jobs.tasks import Task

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


BLOCK_SLOTS = 100
"""Queues are recorded as means over blocks of this length."""
_GROWTH = 1.25
_TRACE_POINTS = 50


def information_run(config: Config, seed: int, slots: int) -> dict[str, Any]:
    """The mutual information of the UE with the median expected rate, under random scheduling."""
    driver = Driver(RandomScheduler(), config, seed)
    simulator = driver.simulator
    expected = ObservationView(simulator.observation(), config).expected_rate
    ue = int(np.argsort(expected)[len(expected) // 2])
    samples, cluster_sizes = [], []
    for info in driver.infos(slots):
        cluster_sizes.append(simulator.clusters().sum() / info["active"].sum())
        if info["active"][ue]:
            samples.append(info["mutual_information"][ue])
    view = ObservationView(simulator.observation(), config)
    return {
        "ue": ue,
        "samples": samples,
        "memory": samples[-config.rate_memory :],
        "allocated_rate": view.allocated_rate[ue],
        "cluster_size": np.mean(cluster_sizes),
    }


def all_active_run(config: Config, layouts: int, slots: int) -> dict[str, Any]:
    """The covered UEs' throughputs on each layout, when all transmit in every slot."""
    drivers = (Driver(_Everyone(), config, seed) for seed in range(layouts))
    return {"throughputs": [driver.advance(slots) / slots for driver in drivers]}


class _Everyone:
    def reset(self, config: Config, seed: int | None) -> None:
        self._scores = np.ones(config.num_ues)

    def act(self, observation: object) -> Floats:
        return self._scores


def scheduled_run(
    policy: Policy, config: Config, seed: int, min_slots: int, max_slots: int
) -> dict[str, Any]:
    """Throughputs over the second half of a run, which lasts until any queues are steady."""
    driver = Driver(policy, config, seed)
    if not isinstance(policy, LyapunovScheduler):
        half = min_slots // 2
        driver.advance(half)
        return {"throughputs": driver.advance(half) / half, "slots": 2 * half}

    served: list[Floats] = []
    totals, steady_after = [], None
    for quarter in _quarter_lengths(min_slots, max_slots):
        while len(served) < 4 * quarter:
            served.append(driver.advance(BLOCK_SLOTS))
            totals.append(policy.totals())
        largest = drift(*(totals[n * quarter - 1] for n in (2, 3, 4))).max()
        slots, steady = len(served) * BLOCK_SLOTS, largest <= STEADY
        steady_after = (steady_after or slots) if steady else None
        if steady and slots >= min_slots:
            break
    kept = totals[:: -math.ceil(len(totals) / _TRACE_POINTS)][::-1]
    ends = np.array([total.slots for total in kept])
    queue_sums = np.diff([total.queues for total in kept], axis=0, prepend=0)
    return {
        "throughputs": np.mean(served[2 * quarter :], axis=0) / BLOCK_SLOTS,
        "slots": slots,
        "drift": largest,
        "steady_after": steady_after,
        "mean_queues": (totals[-1].queues - totals[2 * quarter - 1].queues) / (slots / 2),
        "trace_slots": ends,
        "trace": (queue_sums / np.diff(ends, prepend=0)[:, None]).round(2),
    }


def _quarter_lengths(min_slots: int, max_slots: int) -> list[int]:
    """In blocks, a quarter of each run length at which the queues are tested."""
    shortest, longest = (math.ceil(n / 4 / BLOCK_SLOTS) for n in (min_slots, max_slots))
    growing = (round(_GROWTH**n) for n in range(math.ceil(math.log(longest, _GROWTH))))
    return sorted({*growing, shortest, longest})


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
        schedulers_task("one UE", information_run, *arguments),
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
        *(Scheduled(name, v) for name in ("pfs", "hfs") for v in V_VALUES),
        *(Scheduled(name) for name in QUEUELESS),
        *(AllActive(load, length) for length in size.pilot_lengths for load in size.loads),
        *(case for variant in VARIANTS.values() for case in Headline.under(variant)),
    ]
    return sorted(dict.fromkeys(cases), key=lambda case: -(getattr(case, "v", None) or 0))


def _tasks(case: Case, size: Size) -> Iterator[Task]:
    if isinstance(case, AllActive):
        load, length, assumptions = case
        config = assumptions.config(num_ues=load, max_active=load, pilot_length=length)
        label = f"{load} UEs, {length} pilots"
        yield schedulers_task(label, all_active_run, config, size.load_layouts, size.load_slots)
        return
    name, v, assumptions = case
    parameters = {"v": v, "a_max": assumptions.a_max} if v else {}
    max_slots = size.max_slots if assumptions == OURS else size.max_variant_slots
    for seed in range(size.layouts):
        policy = make_policy(name, **parameters)
        arguments = (policy, assumptions.config(), seed, size.min_slots, max_slots)
        yield schedulers_task(f"{policy}, seed {seed}", scheduled_run, *arguments)
