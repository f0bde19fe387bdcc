"""The tables that end the command: steadiness, sensitivity and claims."""

from collections.abc import Sequence
from typing import NamedTuple

from cellfree_baselines.lyapunov.steadiness import STEADY
from cellfree_baselines.paper.claims import check_claims
from cellfree_baselines.paper.measurements import Case, Headline, Measurements, Scheduled
from cellfree_baselines.paper.plan import V_VALUES, VARIANTS

_QUEUED = [Scheduled(name, v) for name in ("hfs", "pfs") for v in V_VALUES]


class Table(NamedTuple):
    title: str
    headings: tuple[str, ...]
    rows: Sequence[tuple[str, ...]]
    note: str

    def markdown(self) -> str:
        lines = [self.headings, ("---",) * len(self.headings), *self.rows]
        body = "\n".join(f"| {' | '.join(line)} |" for line in lines)
        return f"## {self.title}\n\n{body}\n\n{self.note}\n"


def steady_runs(measured: Measurements) -> Table:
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
    return Table("Runs with queues", headings, rows, note)


def sensitivity(measured: Measurements) -> Table:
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
    return Table("Sensitivity to the assumptions", headings, rows, note)


def claims(measured: Measurements) -> Table:
    checked = check_claims(measured)
    rows = [(c.statement, c.test, c.measured, "agrees" if c.holds else "DIFFERS") for c in checked]
    note = (
        f"{sum(claim.holds for claim in checked)} of {len(checked)} claims pass their test. "
        "Throughputs are in bit/s/Hz, and V is 10,000 unless stated."
    )
    if unsteady := sum(map(measured.unsteady, _QUEUED)):
        note += f" They rest on {unsteady} runs whose queues were not steady."
    return Table(
        "The paper's claims", ("The paper says", "Test", "Measured", "Verdict"), rows, note
    )


TABLES = {"steady_runs": steady_runs, "sensitivity": sensitivity, "claims": claims}
