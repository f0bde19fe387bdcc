"""The graph network. It predicts each UE's mutual information I under an action.

`embed` reads the links, once for each network. `read_state` reads the UEs, once for each slot.
`predict` then needs one round of messages for each action tried, and `gradients` runs it backward.
All but the last take NumPy arrays and torch tensors alike. UEs lie along the last axis, where
NumPy is fastest, and any axis of envs or slots comes first.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from cellfree_agents.layers import Array, library, relu
from cellfree_gym.base.arrays import Floats32, Ints

Parameters: TypeAlias = Mapping[str, Array]
State: TypeAlias = tuple[Array, Array]

SECTORS = 32
"""Directions are told apart in so many steps. Which of them disturb each other is learned."""
_WIDTH, _VALUE_WIDTH = 32, 64
_UE_CHANNELS, _LINK_CHANNELS = 4, 5
"""The messages from UE to UE besides the one for each link, and those from a link to its UE."""
_UNHEARD = -4.0
"""The feature `snr` of a link that the graph does not show."""
_EMPTY = 0.01


def layer_sizes(links: int, ue: int, ru: int, has_values: bool) -> dict[str, tuple[int, int]]:
    """Each dense layer's inputs and outputs, for so many links and features of the nodes."""
    values = {
        "value.in": (3 * ue + ru + 2, _VALUE_WIDTH),
        "value.hidden": (_VALUE_WIDTH, _VALUE_WIDTH),
        "value.out": (_VALUE_WIDTH, 4),
    }
    return (values if has_values else {}) | {
        "pair.in": (2 * links, _WIDTH),
        "pair.ends": (links, 2 * _WIDTH),
        "pair.hidden": (_WIDTH, _WIDTH),
        "pair.out": (_WIDTH, links + _UE_CHANNELS),
        "link.in": (9, _WIDTH),
        "link.hidden": (_WIDTH, _WIDTH),
        "link.out": (_WIDTH, _LINK_CHANNELS + 1),
        "link.ue": (_WIDTH, _WIDTH),
        "state.in": (2 * ue, _WIDTH),
        "state.hidden": (_WIDTH, _WIDTH),
        "state.out": (_WIDTH, 2),
        "head.in": (_LINK_CHANNELS + _UE_CHANNELS + 1, _WIDTH),
        "head.out": (_WIDTH, 2),
    }


def first_vectors(links: int) -> dict[str, Floats32]:
    """The parameters outside the dense layers, as training starts."""
    vectors = {
        "sectors": np.zeros((SECTORS, SECTORS)),
        "turns": 0.4 * (np.cos(2 * np.pi * np.arange(SECTORS) / SECTORS) - 1),
        "power_slopes": np.append(np.full(links, 0.7), np.linspace(0, 1, _UE_CHANNELS)),
        "snr_slopes": np.array([0.3, 1.2, 0.6, 1.0, 1.4]),
        "load_slopes": np.array([0.0, 0.1, 0.5, 0.75, 1.0]),
    }
    return {name: vector.astype(np.float32) for name, vector in vectors.items()}


def _dense(weights: Parameters, layer: str, x: Array) -> Array:
    """A dense layer on the last axis but one."""
    return weights[f"{layer}.weight"].T @ x + weights[f"{layer}.bias"][:, None]


def sigmoid(x: Array) -> Array:
    return 0.5 + 0.5 * library(x).tanh(0.5 * x)


class Embedding(NamedTuple):
    """All that follows from the links alone."""

    pairs: Array
    """(channel, UE k, UE j): the message that k gets if j transmits."""
    gates: Array
    """(channel, link, UE): the message of a link that serves and hears nobody else."""
    serving: Array
    """(link, UE): the probability that a link serves if it may."""
    ues: Array
    """(width, UE)."""


def embed(
    weights: Parameters, link: Floats32, link_ru: Ints, convert: Callable[..., Array] = np.asarray
) -> Embedding:
    """Embed one graph's links, and each pair of UEs by the RUs that they share.

    For torch, `convert` is `torch.from_numpy`.
    """
    # For link i of UE k, look up the link that each UE j has to the same RU: (i, k, j).
    link, link_ru = np.ascontiguousarray(link.T), link_ru.T
    (links, ues), (present, snr, cos, sin) = link_ru.shape, link
    sector = np.floor(np.arctan2(sin, cos) / (2 * np.pi) * SECTORS).astype(np.int64) % SECTORS
    by_ru = np.full((link_ru.max() + 2, ues), _UNHEARD, np.float32)
    sector_by_ru = np.zeros(by_ru.shape, np.int64)
    by_ru[link_ru, np.arange(ues)] = np.where(present, snr, _UNHEARD)
    sector_by_ru[link_ru, np.arange(ues)] = sector
    heard = by_ru[link_ru]
    heard[:, np.arange(ues), np.arange(ues)] = _UNHEARD
    rank = np.broadcast_to(np.arange(links, dtype=np.float32)[:, None] / 5, snr.shape)
    louder = np.log1p((heard > snr[..., None]).sum(-1, dtype=np.float32))
    facts = convert(np.stack([present, snr, cos, sin, rank, louder - 2, present * snr[0]]))
    turn = (np.arange(SECTORS)[:, None] - np.arange(SECTORS)) % SECTORS
    overlap = (weights["sectors"] + weights["turns"][convert(turn)]).reshape(-1)
    overlap = overlap.take(convert(sector[..., None] * SECTORS + sector_by_ru[link_ru]))

    xp, present, snr, heard = library(facts), facts[0], facts[1], 3 * convert(heard)
    aligned = heard + 8 * overlap
    shared = relu(xp.concatenate([aligned, heard]) + 3) / 3
    ends = _dense(weights, "pair.ends", present * (snr + 1))
    hidden = _dense(weights, "pair.in", shared.reshape(2 * links, -1)).reshape(-1, ues, ues)
    hidden = relu(hidden + ends[:_WIDTH, :, None] + ends[_WIDTH:, None, :]).reshape(_WIDTH, -1)
    logs = _dense(weights, "pair.out", relu(_dense(weights, "pair.hidden", hidden)))
    logs = logs.reshape(-1, ues, ues)
    logs = xp.concatenate([logs[:links] + aligned - 1, logs[links:] - 4])
    pairs = xp.exp(logs.clip(-20, 12)) * convert(1 - np.eye(ues, dtype=np.float32))

    crowd = xp.log1p(shared.sum(-1)).reshape(2, links, ues) - 2
    hidden = relu(_dense(weights, "link.in", xp.concatenate([facts, crowd]).reshape(9, -1)))
    hidden = relu(_dense(weights, "link.hidden", hidden))
    outputs = _dense(weights, "link.out", hidden).reshape(-1, links, ues)
    gates = xp.exp((outputs[1:] + 3 * weights["snr_slopes"][:, None, None] * snr).clip(-20, 20))
    pooled = (hidden.reshape(-1, links, ues) * present).mean(1)
    serving = sigmoid(outputs[0])
    return Embedding(pairs, gates * present, serving * present, _dense(weights, "link.ue", pooled))


def read_state(weights: Parameters, embedding: Embedding, ue: Array) -> State:
    """From the UEs' (input, UE), make the offsets of the head's hidden layer and of its outputs."""
    hidden = relu(_dense(weights, "state.in", ue) + embedding.ues)
    return _dense(weights, "state.hidden", hidden), _dense(weights, "state.out", hidden)


class Action(NamedTuple):
    """An action as numbers from 0 to 1, so that it has a gradient."""

    sends: Array
    """(UE,)."""
    power: Array
    """(UE,): 1 is the full power."""
    links: Array
    """(link, UE): whether the link may serve."""


class Prediction(NamedTuple):
    """`outputs` is (2, UE): the centre and the log-width of a logistic distribution of √I.

    The other fields are what `flip_links` and `gradients` need.
    """

    outputs: Array
    hidden: Array
    strengths: Array
    loads: Array
    messages: Array
    sums: Array
    rest: Array


def predict(weights: Parameters, embedding: Embedding, state: State, action: Action) -> Prediction:
    """Predict what each UE's I would be if it transmitted, for a batch of actions.

    The UEs that transmit load each other's links, and each UE sums what its links then pass on.
    """
    xp, links = library(action.sends), action.links.shape[1]
    power = 4 * (action.power[:, None] - 1)
    strengths = xp.exp(weights["power_slopes"][:, None] * power)
    sent = strengths * action.sends[:, None]
    if xp is np:
        loads = 1 + (embedding.pairs @ sent[..., None])[..., 0]
    else:  # Many slots share one network here.
        loads = 1 + xp.einsum("ckj,tcj->tck", embedding.pairs, sent)
    logs = xp.log(loads)
    slopes = -weights["load_slopes"][:, None, None]
    messages = embedding.gates * xp.exp(slopes * logs[:, None, :links])
    sums = _EMPTY + (messages * action.links[:, None]).sum(2)
    rest = xp.concatenate([logs[:, links:], power], 1)
    return Prediction(*_head(weights, state, sums, rest), strengths, loads, messages, sums, rest)


def _head(weights: Parameters, state: State, sums: Array, rest: Array) -> tuple[Array, Array]:
    xp = library(sums)
    inputs = xp.concatenate([xp.log(sums) - 1, rest], -2)
    hidden = xp.tanh(_dense(weights, "head.in", 0.3 * inputs) + state[0])
    return _dense(weights, "head.out", hidden) + state[1], hidden


def flip_links(weights: Parameters, state: State, action: Action, seen: Prediction) -> Array:
    """For each link in turn, the outputs if every UE switched that one on or off."""
    changes = (seen.messages * (1 - 2 * action.links[:, None])).transpose(2, 0, 1, 3)
    rest = np.broadcast_to(seen.rest, (len(changes), *seen.rest.shape))
    return _head(weights, state, np.maximum(seen.sums + changes, _EMPTY), rest)[0]


class Gradients(NamedTuple):
    """How sending and power change the sum of sends × gain over the UEs."""

    sending_cost: Floats32
    """What the others lose if the UE transmits."""
    power_gain: Floats32
    power_cost: Floats32
    """The UE's own gain and the others' loss from more power, if it transmits."""


def gradients(
    weights: Parameters, embedding: Embedding, action: Action, seen: Prediction, slopes: Floats32
) -> Gradients:
    """Run `predict` backward, from the `slopes` of each UE's gain by its two outputs."""
    by_hidden = (weights["head.out.weight"] @ slopes) * (1 - seen.hidden**2)
    by_inputs = (0.3 * weights["head.in.weight"]) @ by_hidden
    by_messages = (by_inputs[:, :_LINK_CHANNELS] / seen.sums)[:, :, None] * seen.messages
    by_link_logs = np.einsum("c,bcik->bik", -weights["load_slopes"], by_messages) * action.links
    by_logs = np.concatenate([by_link_logs, by_inputs[:, _LINK_CHANNELS:-1]], 1)
    by_loads = by_logs / seen.loads * action.sends[:, None]
    losses = -(by_loads[:, :, None] @ embedding.pairs)[:, :, 0] * seen.strengths
    return Gradients(losses.sum(1), by_inputs[:, -1], weights["power_slopes"] @ losses)


def values(weights: Parameters, context: Array) -> Array:
    """(4, UE): a UE's value, the two numbers of `service_value`, and one that training needs."""
    hidden = relu(_dense(weights, "value.in", context))
    return _dense(weights, "value.out", relu(_dense(weights, "value.hidden", hidden)))
