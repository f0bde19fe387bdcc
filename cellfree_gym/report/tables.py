"""The tables of a comparison as cells of text, for every output format to share."""

import math
from typing import NamedTuple

from cellfree_gym.base.arrays import Floats
from cellfree_gym.evaluation.intervals import (
    Estimate,
    difference_interval,
    gain_interval,
    mean_interval,
)
from cellfree_gym.evaluation.measures.metrics import ALL_METRICS, PACKET_METRICS, headline_metric
from cellfree_gym.evaluation.scores import Scores
from cellfree_gym.report.notes import metric_heading

_THROUGHPUT = ("sum_throughput", "geometric_mean", "minimum", "percentile_10")
_SERVICE = ("sum_log", "jain_index", "outage_share", "longest_wait_slots", "decision_time_ms")
_MAX_DECIMALS = 6


class Table(NamedTuple):
    """The first cell of a row is a policy's name."""

    title: str
    headings: list[str]
    rows: list[list[str]]


def make_tables(scores: Scores) -> list[Table]:
    """Narrow tables, as one with every interval fits neither a terminal nor a page."""
    tables = [
        _means(scores, "Throughput in bit/s/Hz", _THROUGHPUT),
        _means(scores, "Fairness and service", _SERVICE),
    ]
    if "on_time_share" in scores.metrics:
        tables.insert(0, _means(scores, "Packets", tuple(PACKET_METRICS)))
    is_shown = headline_metric(scores.config) in (*_THROUGHPUT, *PACKET_METRICS)
    if len(scores.names) > 1 or not is_shown or "ceiling" in scores.metrics:
        tables.append(_differences(scores))
    return tables


def format_estimate(estimate: Estimate, decimals: int, sign: str = "") -> str:
    mean = f"{estimate.mean:{sign}z.{decimals}f}"
    finite = math.isfinite(estimate.half_width)
    return f"{mean} ± {estimate.half_width:.{decimals}f}" if finite else mean


def decimals_for(scores: Scores, metric: str) -> int:
    """More than usual where even the largest mean would have under two digits."""
    largest = max(abs(scores.estimate(name, metric).mean) for name in scores.names)
    needed = 1 - math.floor(math.log10(largest)) if largest else 0
    return min(max(ALL_METRICS[metric].decimals, needed), _MAX_DECIMALS)


def _means(scores: Scores, title: str, metrics: tuple[str, ...]) -> Table:
    headings, rows = ["Policy"], [[name] for name in scores.names]
    for metric in metrics:
        heading, unit, _ = ALL_METRICS[metric]
        headings.append(f"{heading} ({unit})" if unit and unit not in title else heading)
        decimals = decimals_for(scores, metric)
        for row in rows:
            estimate = scores.estimate(row[0], metric)
            if metric == "decision_time_ms":  # Its spread tells of the machine, not of layouts.
                estimate = Estimate(estimate.mean, math.inf)
            row.append(format_estimate(estimate, decimals))
    return Table(title, headings, rows)


def _differences(scores: Scores) -> Table:
    metric, reference = headline_metric(scores.config), scores.reference
    decimals, theirs = decimals_for(scores, metric), scores.values(reference, metric)

    def row(label: str, values: Floats, verdict: str = "") -> list[str]:
        mean = format_estimate(mean_interval(values), decimals)
        if verdict == "reference":
            return [label, mean, "", "", verdict]
        difference, gain = difference_interval(values, theirs), gain_interval(values, theirs)
        found = "better" if difference.low > 0 else "worse" if difference.high < 0 else "unclear"
        percent = gain and format_estimate(Estimate(100 * gain.mean, 100 * gain.half_width), 1, "+")
        return [
            label,
            mean,
            format_estimate(difference, decimals, "+"),
            percent or "",
            verdict or found,
        ]

    rows = [
        row(name, scores.values(name, metric), "reference" if name == reference else "")
        for name in scores.names
    ]
    if "ceiling" in scores.metrics:
        best = max(scores.names, key=lambda name: scores.values(name, metric).mean())
        for name in dict.fromkeys([reference, best]):
            rows.append(row(f"{name}, told I", scores.values(name, "ceiling"), "ceiling"))
    unit = ALL_METRICS[metric].unit
    title = f"{metric_heading(scores, metric)}{unit and ' in '}{unit}, paired with {reference}"
    return Table(title, ["Policy", "Mean", "Difference", "Gain (%)", "Verdict"], rows)
