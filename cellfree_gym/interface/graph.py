"""The observation as a graph of UEs, RUs and the links between them. See docs/graph.md."""

import math
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from cellfree_gym.base.arrays import Floats32, Ints
from cellfree_gym.config import Config
from cellfree_gym.interface.extension import per_config
from cellfree_gym.interface.observation import (
    ACTIVE,
    GAIN_SCALE_DB,
    LINK_COLUMNS,
    UE_COLUMNS,
    observation_rows,
)
from cellfree_gym.interface.rows import Column
from cellfree_gym.kernel.compiler import entry, inline

Graph: TypeAlias = dict[str, NDArray[Any]]

SNR_SCALE_DB = 20.0
_LINK = Column("present"), Column("snr", -4, 4), Column("cos", -1), Column("sin", -1)
_SNR_FACTOR = np.float32(GAIN_SCALE_DB / SNR_SCALE_DB)
_SINE = tuple(
    np.float32((-1) ** n * math.pi ** (2 * n + 1) / math.factorial(2 * n + 1)) for n in range(6)
)
_HALF, _ONE = np.float32(0.5), np.float32(1)


class GraphForm:
    """Which columns of a config's observation become features, and how they are scaled.

    Every column that stands once in a row and cannot be negative is a feature. That leaves out
    the indices of RUs and pilots, which mean nothing in another network. A column that can exceed
    1 is replaced by its square root. So an extension's columns need no line here.
    """

    def __init__(self, config: Config) -> None:
        self._rows = rows = observation_rows(config)
        self._ues, self._rus, self._links = config.num_ues, config.num_rus, config.observed_links
        self.features: dict[str, list[Column]] = {"link": list(_LINK)}
        """The graph's columns, with the bounds that they have there."""
        self._sources = []
        for per, columns in rows.columns.items():
            places = [
                place
                for place, column in enumerate(columns)
                if rows.places[column.name] == place and column.low == 0
            ]
            kept = [columns[place] for place in places]
            self.features[per] = [column._replace(high=math.sqrt(column.high)) for column in kept]
            self._sources.append(np.array([places, [c.high > 1 for c in kept]], np.int64))
        counts = [Column(name, high=math.sqrt(self._ues)) for name in ("own_ues", "own_active_ues")]
        self.features["ru"] = counts + self.features["ru"]
        self.names = {key: [c.name for c in columns] for key, columns in self.features.items()}
        self._shapes = {
            "ue": (self._ues, len(self.features["ue"])),
            "ru": (self._rus, len(self.features["ru"])),
            "link": (self._ues, self._links, len(_LINK)),
            "link_ru": (self._ues, self._links),
        }

    def space(self) -> gym.spaces.Dict:
        boxes: dict[str, gym.Space[Any]] = {}
        for key, columns in self.features.items():
            bounds = np.array([(column.low, column.high) for column in columns], np.float32)
            bounds[:, 1] = np.nextafter(bounds[:, 1], np.float32(np.inf))  # Roots are rounded.
            low, high = (np.broadcast_to(bound, self._shapes[key]) for bound in bounds.T)
            boxes[key] = gym.spaces.Box(low, high, dtype=np.float32)
        boxes["link_ru"] = gym.spaces.Box(-1, self._rus - 1, self._shapes["link_ru"], np.int64)
        return gym.spaces.Dict(boxes)

    def graph(self, observation: Floats32) -> Graph:
        """New arrays, with the leading axes of a batch."""
        flat = np.ascontiguousarray(observation, np.float32)
        if flat.shape[-1:] != (self._rows.size,):
            raise ValueError(
                f"a graph needs the env's observation of {self._rows.size} numbers, not an array "
                f"of shape {flat.shape}: put GraphObservation beneath wrappers that change it"
            )
        batch, shapes = flat.shape[:-1], self._shapes
        ue = np.empty(batch + shapes["ue"], np.float32)
        ru = np.zeros(batch + shapes["ru"], np.float32)
        link = np.empty(batch + shapes["link"], np.float32)
        link_ru = np.empty(batch + shapes["link_ru"], np.int64)
        if not flat.flags.writeable:  # Compiled code has another type for those.
            flat = flat.copy()
        outputs = ue.ravel(), ru.ravel(), link.ravel(), link_ru.ravel()
        sizes = self._ues, self._rus, self._links, *self._rows.widths
        _fill.compiled(flat.ravel(), *outputs, self._sources[0], self._sources[1], sizes)
        return {"ue": ue, "ru": ru, "link": link, "link_ru": link_ru}


graph_form = per_config(GraphForm)


@entry("void(f4[::1], f4[::1], f4[::1], f4[::1], i8[::1], i8[:, ::1], i8[:, ::1], UniTuple(i8, 5))")
def _fill(
    flat: Floats32,
    ue: Floats32,
    ru: Floats32,
    link: Floats32,
    link_ru: Ints,
    ue_sources: Ints,
    ru_sources: Ints,
    sizes: tuple[int, int, int, int, int],
) -> None:
    """Write a batch of graphs. NumPy would take longer than the env's step."""
    ues, rus, links, ue_width, ru_width = sizes
    edge, size = ues * ue_width, ues * ue_width + rus * ru_width
    count = len(flat) // size
    ue_features, ru_features = ue.reshape(count, ues, -1), ru.reshape(count, rus, -1)
    triples = np.empty(ues * links * LINK_COLUMNS, np.float32)
    for env in range(count):
        rows = flat[env * size : env * size + edge].reshape(ues, ue_width)
        ru_rows = flat[env * size + edge : (env + 1) * size].reshape(rus, ru_width)
        _scale(rows, ue_sources, ue_features[env], 0)
        _scale(ru_rows, ru_sources, ru_features[env], 2)
        _pack_links(rows, links * LINK_COLUMNS, triples)
        first, last = env * ues * links, (env + 1) * ues * links
        _scale_links(triples, rus, link[first * len(_LINK) :], link_ru[first:last])
        _count_ues(rows, link_ru[first:last], links, ru_features[env])


@inline
def _scale(rows: Floats32, sources: Ints, features: Floats32, first: int) -> None:
    for feature in range(sources.shape[1]):
        source, is_wide = np.uint64(sources[0, feature]), sources[1, feature]
        for node in range(len(rows)):
            value = rows[node, source]
            features[node, np.uint64(first + feature)] = np.sqrt(value) if is_wide else value


@inline
def _pack_links(rows: Floats32, width: int, triples: Floats32) -> None:
    """Put all links in one run, which the next loop takes many at a time."""
    for ue in range(len(rows)):
        for column in range(width):
            triples[np.uint64(ue * width + column)] = rows[ue, np.uint64(UE_COLUMNS + column)]


@inline
def _scale_links(triples: Floats32, rus: int, link: Floats32, link_ru: Ints) -> None:
    for index in range(len(link_ru)):
        ru, snr, half_turns = triples[3 * index], triples[3 * index + 1], triples[3 * index + 2]
        present, size = np.float32(ru >= 0), abs(half_turns)
        link_ru[index] = min(max(int(np.rint(ru * np.float32(rus))), -1), rus - 1)
        link[4 * index] = present
        link[4 * index + 1] = present * snr * _SNR_FACTOR
        link[4 * index + 2] = present * _sine(_HALF - size)
        link[4 * index + 3] = present * _sine(np.copysign(min(size, _ONE - size), half_turns))


@inline
def _sine(half_turns: np.float32) -> np.float32:
    """sin(π·x) for |x| ≤ 1/2, by its Taylor series and within 10⁻⁶."""
    x = half_turns * half_turns
    a, b, c, d, e, f = _SINE
    value: np.float32 = half_turns * (a + x * (b + x * (c + x * (d + x * (e + x * f)))))
    return min(max(value, -_ONE), _ONE)


@inline
def _count_ues(rows: Floats32, link_ru: Ints, links: int, features: Floats32) -> None:
    """An RU's own UEs are those whose strongest link goes to it."""
    for ue in range(len(rows) if links else 0):
        strongest = link_ru[ue * links]
        if strongest >= 0:
            features[strongest, 0] += _ONE
            features[strongest, 1] += rows[ue, ACTIVE]
    for ru in range(len(features)):
        features[ru, 0] = np.sqrt(features[ru, 0])
        features[ru, 1] = np.sqrt(features[ru, 1])
