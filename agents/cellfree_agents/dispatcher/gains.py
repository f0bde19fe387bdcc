"""The network that says what service is worth. Stored weights depend on every number here."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from cellfree_baselines.greedy.queues import CHECKPOINTS, QueueState
from cellfree_gym.base.arrays import Floats, Floats32, Ints

CONTEXT_FEATURES = 14
FEATURES = 3 * CHECKPOINTS + 16 + CONTEXT_FEATURES
LAYERS = {"in": (FEATURES, 64), "hidden": (64, 64), "out": (64, 1)}
SHAPES: dict[str, tuple[int, ...]] = {f"{name}.weight": shape for name, shape in LAYERS.items()}
SHAPES |= {f"{name}.bias": shape[1:] for name, shape in LAYERS.items()}

LOG_RANGE = (-12.0, 6.0)


class Situation(NamedTuple):
    """Some UEs before a slot. Amounts are in packets."""

    queues: QueueState
    carried: Floats
    """By this slot, if it has no outage."""
    usual: Floats
    """By a slot at the UE's mean rate."""
    context: Floats32
    """(CONTEXT_FEATURES, UE): what does not depend on the UE's own queue."""


class Cut(NamedTuple):
    """The difference that it makes if this slot leaves a queue shorter."""

    saved: Floats
    """Packets that would otherwise expire in this slot."""
    longer: Floats
    shorter: Floats
    """The two lengths after the expiry."""
    features: Floats32
    scale: Floats
    """The unit of the network's answer, or 0 where no difference remains."""

    def take(self, indices: Ints) -> "Cut":
        columns: tuple[Any, ...] = self
        return Cut._make(column[indices] for column in columns)


def describe_cut(now: Situation, longer: Floats, shorter: Floats) -> Cut:
    """The slot's service leaves the length `shorter` in place of `longer`."""
    queues, unexpired = now.queues, now.queues.later[0]
    saved = np.maximum(np.ceil(longer), unexpired) - np.maximum(np.ceil(shorter), unexpired)
    longer, shorter = np.minimum(longer, unexpired), np.minimum(shorter, unexpired)
    work, left = queues._replace(length=longer).checkpoints()
    head, head_left = queues._replace(length=shorter).checkpoints(1)
    left, head_left = np.maximum(left - 1, 1), np.maximum(head_left - 1, 1)
    duty = np.minimum(work / (now.usual * left), 1.5)
    share = (longer - shorter) / now.carried
    rows = [
        *(3 * duty - 1),
        *(3 / np.sqrt(left) - 1),
        *(3 * left / queues.marks[-1] - 1.5),
        *_oldest(work[0], left[0], now.carried),
        *_oldest(head[0], head_left[0], now.carried),
        4 * duty.max(axis=0) - 2,
        np.minimum(np.log1p(longer / now.usual), 6) - 2,
        shorter == 0,
        np.log(share + 0.02),
        *now.context,
    ]
    return Cut(saved, longer, shorter, np.array(rows, np.float32).T, now.usual * (share > 0))


def _oldest(work: Floats, left: Any, carried: Floats) -> list[Any]:
    slots = np.maximum(np.ceil(work / carried), 1)
    spare = left - slots
    return [
        2 / slots - 1,
        2 * (slots - work / carried) - 1,
        2 * work - 1,
        2 * np.minimum(slots / left, 1.2) - 1,
        3 / (1 + np.maximum(spare, 0)),
        2.0 * (spare < 0),
    ]


def forward(weights: Mapping[str, Any], features: Any) -> Any:
    """The ln gain in later slots, in units of `Cut.scale`. For NumPy and torch alike."""
    for name in ("in", "hidden"):
        features = (features @ weights[f"{name}.weight"] + weights[f"{name}.bias"]).clip(0, None)
    return (features @ weights["out.weight"] + weights["out.bias"])[:, 0]


def later_gain(weights: Mapping[str, Floats32], cut: Cut) -> Floats:
    """The drops that the cut saves after this slot, among all UEs."""
    gain: Floats = cut.scale * np.exp(forward(weights, cut.features).clip(*LOG_RANGE))
    return gain


def slot_gain(weights: Mapping[str, Floats32], now: Situation, length: Floats) -> Floats:
    """All the drops that this slot saves if it has no outage, for queues of this length."""
    cut = describe_cut(now, length, np.maximum(length - now.carried, 0))
    return cut.saved + later_gain(weights, cut)
