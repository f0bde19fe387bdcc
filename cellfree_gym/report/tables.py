"""The tables of a comparison as cells of text, for every output format to share."""

import math
from typing import NamedTuple

from cellfree_gym.evaluation.intervals import Estimate
from cellfree_gym.evaluation.metrics import METRICS
from cellfree_gym.evaluation.scores import Scores
from cellfree_gym.report.notes import headline_metric, metric_heading

_THROUGHPUT = ("sum_throughput", "geometric_mean", "minimum", "percentile_10")
_SERVICE = ("sum_log", "jain_index", "outage_share", "longest_wait_slots", "decision_time_ms")
_MAX_DECIMALS = 6


class Table(NamedTuple):
    """The first cell of a row is a policy's name."""

    title: str
    headings: list[str]
    rows: list[list[str]]


def make_tables(scores: Scores) -> list[Table]:
    """Three narrow tables, as one with every interval fits neither a terminal nor a page."""
    tables = [
        _means(scores, "Throughput in bit/s/Hz", _THROUGHPUT),
        _means(scores, "Fairness and service", _SERVICE),
    ]
    return (
        [*tables, _differences(scores)] if len(scores.names) > 1 or _is_own_mean(scores) else tables
    )


def format_estimate(estimate: Estimate, decimals: int, sign: str = "") -> str:
    mean = f"{estimate.mean:{sign}z.{decimals}f}"
    finite = math.isfinite(estimate.half_width)
    return f"{mean} ± {estimate.half_width:.{decimals}f}" if finite else mean


def decimals_for(scores: Scores, metric: str) -> int:
    """More than usual where even the largest mean would have under two digits."""
    largest = max(abs(scores.estimate(name, metric).mean) for name in scores.names)
    needed = 1 - math.floor(math.log10(largest)) if largest else 0
    return min(max(METRICS[metric].decimals, needed), _MAX_DECIMALS)


def _is_own_mean(scores: Scores) -> bool:
    return headline_metric(scores) == "objective"


def _means(scores: Scores, title: str, metrics: tuple[str, ...]) -> Table:
    headings, rows = ["Policy"], [[name] for name in scores.names]
    for metric in metrics:
        heading, unit, _ = METRICS[metric]
        headings.append(f"{heading} ({unit})" if unit and unit not in title else heading)
        decimals = decimals_for(scores, metric)
        for row in rows:
            estimate = scores.estimate(row[0], metric)
            if metric == "decision_time_ms":  # Its spread tells of the machine, not of layouts.
                estimate = Estimate(estimate.mean, math.inf)
            row.append(format_estimate(estimate, decimals))
    return Table(title, headings, rows)


def _differences(scores: Scores) -> Table:
    metric = headline_metric(scores)
    decimals = decimals_for(scores, metric)
    rows = []
    for name in scores.names:
        difference, gain = scores.difference(name, metric), scores.gain(name, metric)
        verdict = "better" if difference.low > 0 else "worse" if difference.high < 0 else "unclear"
        percent = gain and format_estimate(Estimate(100 * gain.mean, 100 * gain.half_width), 1, "+")
        cells = [format_estimate(difference, decimals, "+"), percent or "", verdict]
        mean = format_estimate(scores.estimate(name, metric), decimals)
        rows.append([name, mean, *(["", "", "reference"] if name == scores.reference else cells)])
    title = f"{metric_heading(scores, metric)} in bit/s/Hz, paired with {scores.reference}"
    return Table(title, ["Policy", "Mean", "Difference", "Gain (%)", "Verdict"], rows)
