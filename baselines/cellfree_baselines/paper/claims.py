"""Each claim in the paper's text with a test of it, and the tables that end the command.

Where the paper uses words, the tests read "similar" and "approximately" as within 10%, "very
similar" as within 5%, and "significant" as by more than 10%.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cellfree_baselines.lyapunov import STEADY
from cellfree_baselines.paper.experiments import (
    CDF_LOADS,
    HEADLINE_V,
    QUEUELESS,
    V_VALUES,
    VARIANTS,
    AllActive,
    Case,
    Headline,
    Measurements,
    Run,
    Scheduled,
)
from cellfree_gym.base.arrays import Floats

_SIMILAR, _VERY_SIMILAR, _SIGNIFICANT = 0.10, 0.05, 0.10
_FAIR_PERCENTILE, _CONGESTED_PERCENTILE = 0.45, 0.3
_PFS, _HFS = Scheduled("pfs", HEADLINE_V), Scheduled("hfs", HEADLINE_V)
_RANDOM, _ROUND_ROBIN, _MAX_SUM_RATE = map(Scheduled, QUEUELESS)
_CONGESTED = AllActive(100)
_DECILES = np.arange(10, 100, 10)


class Claim(NamedTuple):
    statement: str
    test: str
    measured: str
    holds: bool | np.bool_


def check_claims(measured: Measurements) -> list[Claim]:
    groups = (_load, _effect_of_v, _congestion, _queues, _schedulers)
    return [claim for group in groups for claim in group(measured)]


def _load(m: Measurements) -> Iterator[Claim]:
    size = m.information["cluster_size"]
    yield Claim(
        "A UE is likely to be served by several RUs",
        "mean cluster size ≥ 2",
        f"{size:.1f}",
        size >= 2,
    )
    loads = m.size.loads
    sums = {
        length: [m.mean(AllActive(load, length), "sum_throughput") for load in loads]
        for length in m.size.pilot_lengths
    }
    peaks = [loads[np.argmax(curve)] for curve in sums.values()]
    yield Claim(
        "The sum throughput peaks at K of about 40 to 60",
        f"best K in that range, for τp = {_list(sums, 'd')}",
        _list(peaks, "d"),
        all(40 <= peak <= 60 for peak in peaks),
    )
    curve = sums[_CONGESTED.pilot_length]
    yield Claim(
        "It is low at small K, and falls again at large K",
        f"at τp = 20, over 10% below the peak at K = {loads[0]} and {loads[-1]}",
        f"{curve[0]:.1f} and {curve[-1]:.1f}, peak {max(curve):.1f}",
        max(curve[0], curve[-1]) < (1 - _SIGNIFICANT) * max(curve),
    )
    low = [np.mean(m.pooled(AllActive(load)) < _FAIR_PERCENTILE) for load in CDF_LOADS]
    yield Claim(
        "At K = 60 and 100, not a few UEs have a low throughput",
        "share below 0.45: under 5% at K = 40, over 5% at 60 and 100",
        _list(low, ".1%"),
        low[0] < 0.05 < min(low[1:]),
    )


def _effect_of_v(m: Measurements) -> Iterator[Claim]:
    small, middle, large = (Scheduled("hfs", v) for v in V_VALUES)
    gap = _largest_gap(m, middle, large)
    yield Claim(
        "HFS is very similar at V = 1,000 and 10,000",
        "all deciles within 5%",
        f"within {gap:.1%}",
        gap <= _VERY_SIMILAR,
    )
    for whom, statistic, values in (
        ("worst", "minimum", [m.mean(case, "minimum") for case in (small, middle, large)]),
        ("typical", "median", [m.percentile(case, 50) for case in (small, middle, large)]),
    ):
        yield Claim(
            f"Both are significantly better than V = 100, read as for the {whom} UE",
            f"{statistic} over 10% higher; V = 100, 1,000, 10,000",
            _list(values),
            min(values[1:]) > (1 + _SIGNIFICANT) * values[0],
        )
    cases = [Scheduled("pfs", v) for v in V_VALUES]
    better = [np.mean(m.pooled(after) > m.pooled(before)) for before, after in pairwise(cases)]
    yield Claim(
        "With PFS, a larger V raises most UEs' throughput",
        "over half gain, at each of the two steps in V",
        _list(better, ".0%"),
        min(better) > 0.5,
    )
    top, bottom = (m.percentile(cases[-1], p) / m.percentile(cases[0], p) - 1 for p in (90, 10))
    yield Claim(
        "The upper part of its CDF gains, the lower part stays similar",
        "from V = 100 to 10,000, the 90th percentile gains more than the 10th, "
        "which stays within 10%",
        _list([top, bottom], "+.1%"),
        top > max(bottom, 0) and abs(bottom) <= _SIMILAR,
    )


def _congestion(m: Measurements) -> Iterator[Claim]:
    congested, hfs, pfs = (m.percentile(case, 10) for case in (_CONGESTED, _HFS, _PFS))
    yield Claim(
        "With all 100 UEs active, the 10th percentile is below 0.3",
        "as stated",
        f"{congested:.3f}",
        congested < _CONGESTED_PERCENTILE,
    )
    for name, value in (("HFS", hfs), ("PFS", pfs)):
        yield Claim(
            f"With {name} it is approximately 0.45",
            "within 10%",
            f"{value:.3f}",
            abs(value / _FAIR_PERCENTILE - 1) <= _SIMILAR,
        )
    yield Claim(
        "Both significantly improve the UEs with a low throughput",
        "10th percentile over 10% above that with all active; HFS, PFS",
        _list([hfs / congested - 1, pfs / congested - 1], "+.0%"),
        min(hfs, pfs) > (1 + _SIGNIFICANT) * congested,
    )
    jain = [m.mean(case, "jain_index") for case in (_CONGESTED, _PFS, _HFS)]
    yield Claim(
        "Both are fairer than serving all UEs at once",
        "higher Jain's index; all active, PFS, HFS",
        _list(jain),
        jain[0] < min(jain[1:]),
    )
    tops = [m.percentile(case, 90) for case in (_CONGESTED, _PFS, _HFS)]
    yield Claim(
        "That costs the UEs with a high throughput, especially with HFS",
        "90th percentile falls from all active to PFS to HFS",
        _list(tops),
        tops[0] > tops[1] > tops[2],
    )


def _queues(m: Measurements) -> Iterator[Claim]:
    by_v = [[m.runs[Scheduled(name, v)] for v in V_VALUES] for name in ("hfs", "pfs")]
    lengths = [[np.mean([np.mean(r["mean_queues"]) for r in runs]) for runs in row] for row in by_v]
    waits = [
        [np.median([run["steady_after"] or run["slots"] for run in runs]) for runs in row]
        for row in by_v
    ]
    for statement, test, (hfs, pfs) in (
        ("A larger V makes the queues longer", "mean queue rises with V", lengths),
        ("It takes them longer to become steady", "median slots until steady rise with V", waits),
    ):
        measured = f"HFS {_list(hfs, ',.0f', ' / ')}; PFS {_list(pfs, ',.0f', ' / ')}"
        rises = all(a < b for row in (hfs, pfs) for a, b in pairwise(row))
        yield Claim(statement, test, measured, rises)
    queues = {case: [np.array(run["mean_queues"]) for run in m.runs[case]] for case in (_HFS, _PFS)}
    long = np.mean([np.mean(q > 3 * np.median(q)) for q in queues[_HFS]])
    yield Claim(
        "With HFS, very few UEs have a long queue",
        "some, but at most 5%, exceed three times their layout's median",
        f"{long:.1%}",
        0 < long <= 0.05,
    )
    late = [
        np.mean([_settling_slot(run, pick) for run in m.runs[_HFS]]) for pick in (np.median, np.max)
    ]
    yield Claim(
        "The other queues settle after relatively few slots",
        "the median queue stays within 10% of its last value in under half the slots "
        "that the longest needs",
        _list(late, ",.0f", " and "),
        late[0] < late[1] / 2,
    )
    spread = [np.mean([q.max() / np.median(q) for q in queues[case]]) for case in (_PFS, _HFS)]
    yield Claim(
        "With PFS, the queues differ less",
        "longest over median queue is smaller; PFS, HFS",
        _list(spread, ".1f"),
        spread[0] < spread[1],
    )


def _schedulers(m: Measurements) -> Iterator[Claim]:
    five = (_HFS, _PFS, _RANDOM, _ROUND_ROBIN, _MAX_SUM_RATE)
    for case, metric, form in ((_HFS, "minimum", ".3f"), (_PFS, "sum_log", ".1f")):
        own = m.mean(case, metric)
        rival = max(m.mean(other, metric) for other in five if other != case)
        yield Claim(
            f"{case.name.upper()} has the best {metric.replace('_', '-')} throughput of the five",
            "its mean over layouts exceeds the next best",
            _list([own, rival], form),
            own > rival,
        )
    gap = _largest_gap(m, _RANDOM, _ROUND_ROBIN)
    yield Claim(
        "Random and round-robin are very similar",
        "all deciles within 5%",
        f"within {gap:.1%}",
        gap <= _VERY_SIMILAR,
    )
    starved = float(np.mean(m.pooled(_MAX_SUM_RATE) == 0))
    yield Claim(
        "Max-sum-rate leaves a large fraction of UEs with nothing",
        "over a quarter have zero throughput",
        f"{starved:.0%}",
        starved > 0.25,
    )


def _largest_gap(m: Measurements, one: Scheduled, other: Scheduled) -> float:
    """The largest difference between two CDFs' deciles, as a share of the larger decile."""
    deciles = np.array([np.percentile(m.pooled(case), _DECILES) for case in (one, other)])
    return float(np.max(np.ptp(deciles, axis=0) / np.maximum(deciles.max(axis=0), 1e-12)))


def _settling_slot(run: Run, pick: Callable[..., Floats]) -> int:
    """From when on one statistic of a run's queues stays similar to its last value."""
    course = pick(run["trace"], axis=1)
    (apart,) = np.nonzero(np.abs(course - course[-1]) > _SIMILAR * course[-1])
    return int(run["trace_slots"][apart.max(initial=-1) + 1])


def _list(values: Iterable[object], form: str = ".3f", separator: str = ", ") -> str:
    return separator.join(format(value, form) for value in values)


_QUEUED = [Scheduled(name, v) for name in ("hfs", "pfs") for v in V_VALUES]


class PaperTable(NamedTuple):
    title: str
    headings: tuple[str, ...]
    rows: Sequence[tuple[str, ...]]
    note: str

    def markdown(self) -> str:
        lines = [self.headings, ("---",) * len(self.headings), *self.rows]
        body = "\n".join(f"| {' | '.join(line)} |" for line in lines)
        return f"## {self.title}\n\n{body}\n\n{self.note}\n"


def steady_runs(measured: Measurements) -> PaperTable:
    size, rows = measured.size, []
    for case in _QUEUED:
        runs = measured.runs[case]
        lengths = sorted({extreme(run["slots"] for run in runs) for extreme in (min, max)})
        rows.append(
            (
                f"{case.name.upper()}, V = {case.v:,}",
                " to ".join(f"{slots:,}" for slots in lengths),
                f"{len(runs) - measured.unsteady(case)} of {len(runs)}",
                f"{max(run['drift'] for run in runs):.1%}",
                f"{measured.mean(case, 'geometric_mean'):.3f}",
                f"{measured.mean(case, 'minimum'):.3f}",
            )
        )
    note = (
        "A UE's drift is the change of its mean queue from the third quarter of a run to the "
        "fourth, per slot, over the mean throughput. A run is steady when no UE drifts by more "
        f"than {STEADY:.0%}. It lasts until then, within {size.min_slots:,} to {size.max_slots:,} "
        "slots, and throughputs (bit/s/Hz) are those of its second half."
    )
    headings = ("Scheduler", "Slots", "Steady", "Largest drift", "Geometric mean", "Minimum")
    return PaperTable("Runs with queues", headings, rows, note)


def sensitivity(measured: Measurements) -> PaperTable:
    rows = []
    for label, assumptions in VARIANTS.items():
        cases = Headline.under(assumptions)
        cells: list[tuple[Case, str]] = [
            (cases.best_load, f"{measured.mean(cases.best_load, 'sum_throughput'):.1f}"),
            (cases.congested, f"{measured.percentile(cases.congested, 10):.3f}"),
            (cases.random, f"{measured.mean(cases.random, 'geometric_mean'):.3f}"),
            (cases.pfs, f"{measured.mean(cases.pfs, 'geometric_mean'):.3f}"),
            (cases.pfs, f"{measured.percentile(cases.pfs, 10):.3f}"),
            (cases.hfs, f"{measured.mean(cases.hfs, 'minimum'):.3f}"),
            (cases.hfs, f"{measured.percentile(cases.hfs, 10):.3f}"),
        ]
        rows.append((label, *(text + "†" * bool(measured.unsteady(case)) for case, text in cells)))
    headings = (
        "Assumed",
        "K = 40 sum",
        "K = 100 10th pct.",
        "Random geo. mean",
        "PFS geo. mean",
        "PFS 10th pct.",
        "HFS min.",
        "HFS 10th pct.",
    )
    note = (
        "In bit/s/Hz. Ours are the least contaminated pilot, shadowing and A_max = 100; each other "
        "row changes one. The first two columns have all UEs active. PFS and HFS have V = 10,000."
    )
    if "†" in str(rows):
        note += (
            " †: the queues were not steady on every layout. Runs under other assumptions than "
            f"ours end after {measured.size.max_variant_slots:,} slots."
        )
    return PaperTable("Sensitivity to the assumptions", headings, rows, note)


def claims(measured: Measurements) -> PaperTable:
    checked = check_claims(measured)
    rows = [(c.statement, c.test, c.measured, "agrees" if c.holds else "DIFFERS") for c in checked]
    note = (
        f"{sum(claim.holds for claim in checked)} of {len(checked)} claims pass their test. "
        "Throughputs are in bit/s/Hz, and V is 10,000 unless stated."
    )
    if unsteady := sum(map(measured.unsteady, _QUEUED)):
        note += f" They rest on {unsteady} runs whose queues were not steady."
    return PaperTable(
        "The paper's claims", ("The paper says", "Test", "Measured", "Verdict"), rows, note
    )


TABLES = {"steady_runs": steady_runs, "sensitivity": sensitivity, "claims": claims}
