"""The words around the tables: what was run, and what a reader must know about it."""

import re
from collections.abc import Iterator, Sequence

from cellfree_gym.base.seeds import TEST_SEEDS
from cellfree_gym.base.text import count, printable
from cellfree_gym.config import Config
from cellfree_gym.evaluation.measures.metrics import ALL_METRICS, FLOOR
from cellfree_gym.evaluation.record import Parameters, describe_failures
from cellfree_gym.evaluation.scores import Scores
from cellfree_gym.layout import Layout, LayoutSet

_NUMBER = re.compile(r"\d[\d.,]*(e[-+]?\d+)?")
_MOST_LISTED = 5


def metric_heading(scores: Scores, metric: str) -> str:
    config = scores.config
    if metric == "satisfied_share":
        return f"Share of UEs with at least {config.target_throughput:g} bit/s/Hz"
    if metric == "on_time_share":
        return "Share of packets on time"
    fair_mean = f"Fair mean (alpha = {config.alpha:g})"
    return fair_mean if metric == "objective" else ALL_METRICS[metric].heading


def describe_experiment(scores: Scores) -> str:
    config, episodes = scores.config, len(scores.seeds)
    burn_in = f", the first {scores.burn_in_slots:,} left out" if scores.burn_in_slots else ""
    spread = "fading on this one layout" if isinstance(config.layout, Layout) else "layouts"
    if isinstance(config.layout, LayoutSet):
        spread = (
            f"{min(episodes, len(config.layout)):,} of the {len(config.layout):,} layouts given"
        )
    physics = f" The physics is {scores.physics}." if scores.physics else ""
    intervals = f"Means ± 95% intervals over {spread}."
    return (
        f"{count(config.num_rus, 'RU')} × {count(config.num_antennas, 'antenna')}, "
        f"{count(config.num_ues, 'UE')}, at most {min(config.max_active, config.num_ues):,} "
        f"active{_extensions(config)}. "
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
    covered = scores.covered
    uncovered, empty = int((~covered).sum()), int((~covered.any(axis=1)).sum())
    left_out = " No RU can serve them, so the metrics leave them out." if uncovered else ""
    yield f"Uncovered UEs: {uncovered:,} of {covered.size:,} in all episodes.{left_out}"
    if empty:
        yield f"No UE at all is covered in {count(empty, 'episode')}, where the metrics are 0."
    if "ceiling" in scores.metrics:
        yield (
            "A ceiling is what that policy's sets would carry if each rate were the slot's mutual "
            "information, which no scheduler knows in advance."
        )
    if "on_time_share" in scores.metrics:
        yield "Delays are those of the delivered packets, so dropping more can lower them."
    if any(seed not in TEST_SEEDS for seed in scores.seeds):
        yield f"Seeds from {TEST_SEEDS.stop:,} are no test seeds: tuning or training may see them."
    for name in scores.names:
        yield from (f"{name}: {text}" for text in _starvation(scores, name))
        yield from (f"{name}: {text}" for text in _cautions(scores, name))
        yield from (f"{name}: {text}" for text in _tuning_edges(scores, name))
    yield from (f"Left out: {line}" for line in describe_failures(scores.failures))


def _extensions(config: Config) -> str:
    """What the task has beyond the paper's."""
    parts = []
    if config.speed_mps is not None:
        moving = "fading as" if config.mobility == "static" else "UEs move"
        parts.append(f"{moving} at {config.speed_mps:g} m/s")
    if len(config.controls) > 1:
        parts.append(f"control of {' and '.join(config.controls[1:])}")
    if config.resource_blocks > 1:
        parts.append(count(config.resource_blocks, "resource block"))
    if config.association != "per_slot":
        parts.append("pilots that last")
    if config.offered_bps is not None:
        parts.append(
            f"{config.offered_bps / 1e6:g} Mbit/s per UE in packets of {config.packet_bits:,} "
            f"bits, due in {count(config.deadline_slots, 'slot')}"
        )
    return "".join(f"; {part}" for part in parts)


def _starvation(scores: Scores, name: str) -> Iterator[str]:
    throughputs, covered = scores.throughputs(name), scores.covered
    if starved := ((throughputs < FLOOR) & covered).sum(axis=-1).mean():
        yield (
            f"{starved:.3g} UEs per episode get under {FLOOR:g} bit/s/Hz; "
            f"the geometric mean and sum-log count them at {FLOOR:g}."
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
