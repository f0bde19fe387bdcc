"""What a report says: its tables as cells of text, and the words around them."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from cellfree_gym.base.arrays import Floats
from cellfree_gym.base.intervals import Estimate, difference_interval, gain_interval, mean_interval
from cellfree_gym.base.seeds import TEST_SEEDS
from cellfree_gym.base.text import count, printable
from cellfree_gym.config import Config
from cellfree_gym.interface.extension import extensions_of
from cellfree_gym.interface.metrics import METRICS, headline_metric
from cellfree_gym.interface.policy import Parameters
from cellfree_gym.interface.rewards import THROUGHPUT_FLOOR
from cellfree_gym.layout import Layout, LayoutSet, Site, members
from cellfree_gym.report.scores import Scores, describe_failures, seeds_by_layout

_MAX_DECIMALS, _MAX_DECIMALS_WITHOUT_UNIT = 6, 20
_NUMBER = re.compile(r"\d[\d.,]*(e[-+]?\d+)?")
_MOST_LISTED = 5
_DROP_FIELDS = ["area_side_m", "pathloss_model", "shadowing", "noise_dbm_per_hz", "ru_height_m"]
_DROP_FIELDS += ["ue_height_m", "ru_placement"]


class TextTable(NamedTuple):
    """The first cell of a row is a policy's name."""

    title: str
    headings: list[str]
    rows: list[list[str]]


def make_tables(scores: Scores) -> list[TextTable]:
    """Narrow tables, as one with every interval fits neither a terminal nor a page."""
    shown = scores.definitions
    columns: dict[str, list[str]] = {}
    for name in sorted(shown, key=lambda name: name in METRICS):  # The task's own come first.
        columns.setdefault(shown[name].table, []).append(name)
    tables = [_means(scores, title, names) for title, names in columns.items() if title]
    is_shown = shown[headline_metric(scores.config)].table
    if len(scores.names) > 1 or not is_shown or any(metric.is_bound for metric in shown.values()):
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
    _, unit, usual, *_ = scores.definitions[metric]
    return min(max(usual, needed), _MAX_DECIMALS if unit else _MAX_DECIMALS_WITHOUT_UNIT)


def _means(scores: Scores, title: str, metrics: list[str]) -> TextTable:
    headings, rows = ["Policy"], [[name] for name in scores.names]
    for metric in metrics:
        heading, unit, *_ = scores.definitions[metric]
        headings.append(f"{heading} ({unit})" if unit and unit not in title else heading)
        decimals = decimals_for(scores, metric)
        for row in rows:
            estimate = scores.estimate(row[0], metric)
            if metric == "decision_time_ms":  # Its spread tells of the machine, not of layouts.
                estimate = Estimate(estimate.mean, math.inf)
            row.append(format_estimate(estimate, decimals))
    return TextTable(title, headings, rows)


def _differences(scores: Scores) -> TextTable:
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
    best = max(scores.names, key=lambda name: scores.values(name, metric).mean())
    for key, bound in scores.definitions.items():
        for name in dict.fromkeys([reference, best]) if bound.is_bound else ():
            rows.append(row(f"{name}, {bound.heading}", scores.values(name, key), key))
    shown = scores.definitions[metric]
    unit = shown.unit and f" in {shown.unit}"
    title = f"{shown.title or shown.heading}{unit}, paired with {reference}"
    return TextTable(title, ["Policy", "Mean", "Difference", "Gain (%)", "Verdict"], rows)


def describe_experiment(scores: Scores) -> str:
    config, episodes = scores.config, len(scores.seeds)
    burn_in = f", the first {scores.burn_in_slots:,} left out" if scores.burn_in_slots else ""
    features = (extension.description() for extension in extensions_of(config))
    extensions = "".join(f"; {words}" for words in features if words)
    physics = f" The physics is {scores.physics}." if scores.physics else ""
    intervals = f"Means ± 95% intervals over {_networks_played(scores)}."
    return (
        f"{count(config.num_rus, 'RU')} × {count(config.num_antennas, 'antenna')}, "
        f"{count(config.num_ues, 'UE')}, at most {min(config.max_active, config.num_ues):,} "
        f"active{_power(scores)}{extensions}. "
        f"{count(episodes, 'episode')} of {count(config.episode_slots, 'slot')}{burn_in} "
        f"({_seeds(scores.seeds)}). {intervals if episodes > 1 else 'One gives no intervals.'}"
        f"{printable(physics)}"
    )


def describe_parameters(episodes: Sequence[Parameters]) -> str:
    """As in `v=10, a_max=2 to 4`, where the episodes differ."""
    parts = []
    for name in dict.fromkeys(name for parameters in episodes for name in parameters):
        values = list(dict.fromkeys(p[name] for p in episodes if name in p))
        numbers = [value for value in values if not isinstance(value, str | bool)]
        if len(values) > 1 and len(numbers) == len(values):
            parts.append(f"{name}={_value(min(numbers))} to {_value(max(numbers))}")
        else:
            more = " or ..." if len(values) > _MOST_LISTED else ""
            parts.append(f"{name}={' or '.join(map(_value, values[:_MOST_LISTED]))}{more}")
    return ", ".join(parts)


def parameter_lines(scores: Scores) -> Iterator[str]:
    for name in scores.names:
        models = scores.parameters(name)
        parts = [describe_parameters([episode for model in models for episode in model])]
        if trials := max(map(len, scores.tuning(name))):
            parts.append(f"the best of {trials} on tuning {_seeds(scores.tuning_seeds)}")
        if len(models) > 1:
            parts.append(f"{len(models)} models, whose spread is in the intervals")
        if any(parts):
            yield f"{name}: {'; '.join(filter(None, parts))}"


def note_lines(scores: Scores) -> Iterator[str]:
    yield from (f"Doubt about the network: {doubt}" for doubt in scores.doubts)
    yield from scores.network[1:]
    yield from _network_notes(scores)
    covered = scores.covered
    uncovered, empty = int((~covered).sum()), int((~covered.any(axis=1)).sum())
    left_out = " No RU can serve them at the reset, so metrics leave them out." if uncovered else ""
    yield f"Uncovered UEs: {uncovered:,} of {covered.size:,} in all episodes.{left_out}"
    if empty:
        yield f"No UE at all is covered in {count(empty, 'episode')}, where the metrics are 0."
    episodes = scores.stored()
    for extension in extensions_of(scores.config):
        yield from extension.notes(episodes)
    if any(seed not in TEST_SEEDS for seed in scores.seeds):
        yield f"Seeds from {TEST_SEEDS.stop:,} are no test seeds: tuning or training may see them."
    for name in scores.names:
        yield from (f"{name}: {text}" for text in _starvation(scores, name))
        yield from (f"{name}: {text}" for text in _cautions(scores, name))
        yield from (f"{name}: {text}" for text in _tuning_edges(scores, name))
    yield from (f"Left out: {line}" for line in describe_failures(scores.failures))


def _networks_played(scores: Scores) -> str:
    """What differs between the episodes, and so what the intervals speak for."""
    layout = scores.config.layout
    if isinstance(layout, LayoutSet):
        played = len(seeds_by_layout(scores.config, scores.seeds))
        return f"{played:,} of the {len(layout):,} layouts given"
    if isinstance(layout, Site) and layout.ue_positions_m is not None:
        return "draws of the gains on this one site"
    return "fading on this one layout" if isinstance(layout, Layout) else "layouts"


def _power(scores: Scores) -> str:
    powers = [f"{power:.1f}" for power in scores.tx_power_range_dbm]
    return f", sending at {' to '.join(dict.fromkeys(powers))} dBm" if powers else ""


def _network_notes(scores: Scores) -> Iterator[str]:
    """Where the network that ran is not what its config suggests."""
    config, layout = scores.config, scores.config.layout
    if isinstance(layout, LayoutSet):
        played = len(seeds_by_layout(config, scores.seeds))
        if played < min(len(scores.seeds), len(layout)):
            yield (
                f"These seeds repeat layouts and leave others out: seeds that differ by a multiple "
                f"of {len(layout):,} pick the same one. Use consecutive seeds."
            )
    is_drawn = not any(isinstance(member, Layout) for member in members(layout))
    if config.tx_power_dbm is None and is_drawn:
        yield (
            "The paper's rule chose the UEs' power. It moves with the antennas, the RUs and the "
            "area, so set tx_power_dbm for a sweep over those."
        )
    if not scores.physics:  # The user's own steps may read any field.
        for fields, reason in _idle_fields(config, is_drawn):
            defaults = Config.model_fields
            if changed := [f for f in fields if getattr(config, f) != defaults[f].default]:
                yield f"Setting {', '.join(changed)} changes nothing in the channel: {reason}."


def _idle_fields(config: Config, is_drawn: bool) -> Iterator[tuple[list[str], str]]:
    """Fields that have no effect under the rest of the config, and why."""
    beam_rad = 2 * math.pi / config.num_antennas
    if config.radio_model == "textbook":
        yield ["angular_spread_rad"], "the textbook's model takes angular_std_rad"
    else:
        yield ["angular_std_rad"], "the paper's model takes angular_spread_rad"
        if config.angular_spread_rad < beam_rad:
            limit = f"{beam_rad:.3g} ({math.degrees(beam_rad):.3g} degrees)"
            antennas = count(config.num_antennas, "antenna")
            yield ["angular_spread_rad"], f"with {antennas}, all below {limit} give a link one beam"
    if not is_drawn:
        yield _DROP_FIELDS, "the layout gives the SNRs"


def _starvation(scores: Scores, name: str) -> Iterator[str]:
    throughputs, covered = scores.throughputs(name), scores.covered
    if starved := ((throughputs < THROUGHPUT_FLOOR) & covered).sum(axis=-1).mean():
        yield (
            f"{starved:.3g} UEs per episode get under {THROUGHPUT_FLOOR:g} bit/s/Hz; "
            f"the geometric mean and sum-log count them at {THROUGHPUT_FLOOR:g}."
        )
    if idle := int((~throughputs.any(axis=-1) & covered.any(axis=-1)).sum()):
        yield f"it serves nobody in {count(idle, 'episode')}, whose geometric mean counts as 0."


def _cautions(scores: Scores, name: str) -> Iterator[str]:
    """Cautions that differ only in their numbers count as one, and the first speaks for all."""
    episodes = [episode for model in scores.cautions(name) for episode in model]
    groups: dict[str, tuple[str, set[int]]] = {}
    for index, cautions in enumerate(episodes):
        for text in cautions:
            groups.setdefault(_NUMBER.sub("#", text), (text, set()))[1].add(index)
    for text, where in groups.values():
        everywhere = all(text in cautions for cautions in episodes)
        yield text if everywhere else f"{text} [in {len(where)} of {len(episodes)} episodes]"


def _tuning_edges(scores: Scores, name: str) -> Iterator[str]:
    for trials in filter(None, scores.tuning(name)):
        best, _ = max(trials, key=lambda trial: trial[1])
        for key, value in best.items():
            values = (parameters.get(key) for parameters, _ in trials)
            tried = {number for number in values if isinstance(number, int | float)}
            if len(tried) > 3 and value in (min(tried), max(tried)):
                yield f"the tuned {key}={_value(value)} is at the edge of the values tried."


def _value(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _seeds(seeds: list[int]) -> str:
    if len(seeds) > 2 and seeds == list(range(seeds[0], seeds[0] + len(seeds))):
        return f"seeds {seeds[0]} to {seeds[-1]}"
    listed = ", ".join(map(str, seeds[:_MOST_LISTED])) + ", ..." * (len(seeds) > _MOST_LISTED)
    return f"seed{'s' * (len(seeds) > 1)} {listed}"
