"""What a comparison reports of the packets: the share on time, and the delays."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from cellfree_gym.base.arrays import Ints
from cellfree_gym.config import Config
from cellfree_gym.interface.extension import Chart, Metric, Stored
from cellfree_gym.interface.metrics import costs_of, of_covered

PACKET_METRICS = {
    "on_time_share": Metric("On time", table="Packets", title="Share of packets on time"),
    "on_time_percentile_10": Metric("On time, 10th percentile", table="Packets"),
    "delay_median_slots": Metric("Median delay", "slots", 1, "Packets"),
    "delay_percentile_95_slots": Metric("95th-percentile delay", "slots", 1, "Packets"),
}
_MUCH_QUEUED = 0.05


def queued_are_missed(config: Config) -> bool:
    """Whether the packets still queued at the end count against the share on time.

    With a cost they must, or it would pay to stop serving once no new packet can expire.
    """
    return bool(costs_of(config))


def packet_metrics(episode: Stored, config: Config) -> dict[str, float]:
    missed = of_covered(episode, "dropped")
    if queued_are_missed(config):
        missed = missed + of_covered(episode, "queued")
    on_time = on_time_metrics(of_covered(episode, "delivered"), missed)
    return on_time | delay_metrics(episode.get("delay_counts", []), config.deadline_slots)


def on_time_metrics(delivered: Ints, dropped: Ints) -> dict[str, float]:
    """From each UE's packets. A UE with neither kind has no share, and without any both are 0."""
    ended = delivered + dropped
    shares = delivered[ended > 0] / ended[ended > 0]
    return {
        "on_time_share": float(delivered.sum() / max(ended.sum(), 1)),
        "on_time_percentile_10": float(np.percentile(shares, 10)) if shares.size else 0.0,
    }


def delay_metrics(counts: ArrayLike, deadline_slots: int) -> dict[str, float]:
    """From the numbers of delivered packets by delay. Without any, both are the deadline."""
    within = np.cumsum(counts)
    percents = {"delay_median_slots": 50, "delay_percentile_95_slots": 95}
    if not within.any():
        return dict.fromkeys(percents, float(deadline_slots))
    return {k: float(np.searchsorted(100 * within, p * within[-1])) for k, p in percents.items()}


def backlog_notes(episodes: Mapping[str, Sequence[Stored]], config: Config) -> Iterator[str]:
    """The share of each policy's packets that were still queued, and what a large one hides."""
    shares, on_time = {}, {}
    for name, runs in episodes.items():
        if not all(run.get("queued") for run in runs):  # An older file.
            return
        delivered, dropped, queued = (
            np.array([of_covered(run, key).sum() for run in runs], dtype=float)
            for key in ("delivered", "dropped", "queued")
        )
        packets = np.maximum(delivered + dropped + queued, 1)
        shares[name], on_time[name] = np.mean(queued / packets), np.mean(delivered / packets)
    listed = ", ".join(f"{name} {share:.1%}" for name, share in shares.items())
    if queued_are_missed(config):
        yield f"Packets still queued at the end count as missed, since there is a cost: {listed}."
        return
    yield f"Packets still queued at the end count as neither on time nor late: {listed}."
    for name in (name for name, share in shares.items() if share > _MUCH_QUEUED):
        yield (
            f"{name}: if its queued packets counted as late, its share on time would be "
            f"{on_time[name]:.3f}. Make episode_slots much longer than deadline_slots."
        )


def delay_chart(episodes: Mapping[str, Sequence[Stored]], config: Config) -> Chart:
    """Each policy's mean share of packets delivered within 0, 1, ... slots."""
    curves = {}
    for name, runs in episodes.items():
        counts = [np.array(run.get("delay_counts", []), dtype=float) for run in runs]
        shares = np.zeros(max(1, *map(len, counts)))
        for run, own in zip(runs, counts, strict=True):
            on_time = packet_metrics(run, config)["on_time_share"]
            shares[: len(own)] += on_time * own / max(own.sum(), 1)
        curves[name] = np.cumsum(shares / len(runs))
    return Chart(
        curves,
        x_label=f"Delay (slots of {1e3 * config.slot_seconds:g} ms)",
        y_label="Share of packets delivered within it",
        end=min(config.deadline_slots, config.episode_slots),
        beyond="past the deadline",
        remainder="Dropped",
    )
