"""One network, slot by slot, without Gymnasium."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cellfree_gym.base.arrays import Bools, Floats, Floats32, Ints
from cellfree_gym.config import Config
from cellfree_gym.interface.observation import fixed_columns
from cellfree_gym.kernel import slot
from cellfree_gym.kernel.state import State, new_state
from cellfree_gym.layout import Layout
from cellfree_gym.network.drop import draw_layout
from cellfree_gym.network.links import Links, make_links
from cellfree_gym.physics import steps as reference

_LINKS_PER_CALL = 5_000_000
"""About a tenth of a second. Compiled code does not notice Ctrl-C."""


class Slot(NamedTuple):
    """What happened in one slot. The arrays have length K, and rates are in bit/s/Hz."""

    active: Bools
    allocated_rates: Floats
    """r[k] before this slot, for idle UEs too."""
    mutual_information: Floats
    """0 when idle."""
    service_rates: Floats


class Simulator:
    """The uplink of one network. Call `reset`, then `step` for as many slots as you like."""

    def __init__(self, config: Config | None = None) -> None:
        self.config = Config() if config is None else config
        self._rng = np.random.default_rng()
        self._episode: Episode | None = None

    def reset(self, seed: int | np.random.Generator | None = None) -> None:
        """Draw a network and run its start-up phase. Without a seed, draw the next one."""
        if seed is not None:
            self._rng = np.random.default_rng(seed)
        self._episode = Episode(self.config, self._rng)

    def step(self, action: ArrayLike) -> Slot:
        """Run one slot. The `max_active` UEs with the highest positive numbers transmit."""
        return Slot._make(self._advance(action)[1].values())

    def _advance(self, action: ArrayLike) -> tuple[State, dict[str, Any]]:
        """`step` for the env, to which every Python call is half a per cent of a slot."""
        episode = self._episode or self._current()
        state = episode.state
        state.scores[...] = checked_scores(action, state.scores.shape)
        episode.run(slot.WHOLE_SLOT)
        return state, {
            "active": state.active.copy(),
            "allocated_rates": state.allocated_rates.copy(),
            "mutual_information": state.mutual_information.copy(),
            "service_rates": state.service_rates.copy(),
        }

    def observation(self) -> Floats32:
        """The env's flat observation, as a new array."""
        return self._current().state.observation.flatten()

    @property
    def slots(self) -> int:
        """The slots run since the reset."""
        return self._current().state.slots.item()

    @property
    def reward(self) -> float:
        """The env's reward for the last slot."""
        return self._current().state.reward.item()

    @property
    def layout(self) -> Layout:
        """This episode's network."""
        return self._current().layout

    @property
    def covered(self) -> Bools:
        """(UE,) whether any RU can serve the UE."""
        return self._current().state.covered.copy()

    def pilots(self) -> Ints:
        """(UE,) the pilots of the last slot, and −1 for a UE that did not transmit."""
        return self._current().association()[0]

    def clusters(self) -> Bools:
        """(RU, UE) whether the RU served the UE in the last slot."""
        return self._current().association()[1]

    def _current(self) -> "Episode":
        if self._episode is None:
            raise RuntimeError("call reset() first")
        return self._episode


class Episode:
    """A drawn network after its start-up phase, on the config's back end."""

    def __init__(self, config: Config, rng: np.random.Generator) -> None:
        # The streams come first, so that a saved layout with the same seed repeats the episode.
        streams = rng.integers(2**64, size=2, dtype=np.uint64)
        self.layout = draw_layout(config, rng)
        links = make_links(self.layout, config)
        self.state = new_state(config, links)
        self.state.streams = streams
        self.state.observation = fixed_columns(self.layout, links, config)
        self._config = config
        self._reference = (
            (links, np.random.default_rng(streams)) if config.backend == "numpy" else None
        )
        self._address = np.array([self.state.address])
        self._start_up()

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(attributes)
        self._address = np.array([self.state.address])

    def run(self, parts: int, slots: int = 1) -> None:
        """Run slots on the scores in `state`."""
        if self._reference is None:
            slot.run_slots.compiled(self._address, parts, slots)
            return
        for _ in range(slots):
            slot.run_slots.compiled(self._address, slot.CHOOSE, 1)
            self._run_reference(*self._reference)
            slot.run_slots.compiled(self._address, parts & ~(slot.CHOOSE | slot.PHYSICAL_LAYER), 1)

    def association(self) -> tuple[Ints, Bools]:
        """The last slot's (UE,) pilots and (RU, UE) clusters."""
        state, count = self.state, self.state.num_senders
        pilots = np.full(self.layout.num_ues, reference.NO_PILOT)
        pilots[state.sender[:count]] = state.pilot[:count]
        clusters = np.zeros(self.layout.snr_db.shape, dtype=bool)
        clusters[:, state.sender[:count]] = state.serves[:, :count] > 0
        return pilots, clusters

    def _run_reference(self, links: Links, rng: np.random.Generator) -> None:
        state = self.state
        order = state.order[: state.num_active].astype(np.int64)
        association = reference.associate(links, order, self._config)
        sends = association.pilot != reference.NO_PILOT
        state.num_senders = count = int(sends.sum())
        state.sender[:count] = order[sends]
        state.pilot[:count] = association.pilot[sends]
        state.serves[:, :count] = association.serves[:, sends]
        if count:
            draws = reference.draw(association, rng)
            state.mutual_information[order] = reference.receive(association, draws, self._config)

    def _start_up(self) -> None:
        """Fill the rate memory with random slots, until every covered UE has a positive rate."""
        state: State = self.state
        state.scores[:] = 1
        slots, at_once = self._config.warmup_slots, 1 + _LINKS_PER_CALL // state.draws.size
        for done in range(0, slots, at_once):
            self.run(slot.START_UP_SLOT, min(at_once, slots - done))
        while (waiting := state.covered & (state.expected_rate == 0)).any():
            state.scores[:] = waiting
            self.run(slot.START_UP_SLOT)
        share = min(1, state.max_active / max(state.covered.sum(), 1))
        state.throughput = state.data_share * share * state.expected_rate
        state.active[:] = state.mutual_information[:] = state.num_senders = 0
        slot.run_slots.compiled(self._address, slot.OBSERVE, 1)
        state.reward[:] = 0


def checked_scores(action: ArrayLike, shape: tuple[int, ...]) -> NDArray[Any]:
    """The action as an array of real numbers of the given shape, or a `ValueError`."""
    try:
        scores = np.asarray(action)
    except ValueError as error:
        raise ValueError(f"the action must be an array of shape {shape}: {error}") from None
    if scores.shape != shape:
        raise ValueError(
            f"the action has shape {scores.shape}, but must have shape {shape}: one number per UE"
        )
    kind = scores.dtype.kind
    if kind == "f":
        peak = scores.argmax()  # It finds a NaN first, several times faster than `isnan` does.
        if (value := scores.item(peak)) != value:
            index = ", ".join(map(str, np.unravel_index(peak, shape)))
            raise ValueError(f"action[{index}] is NaN, but each UE needs a real number")
    elif kind not in "biu":
        raise ValueError(f"the action must hold real numbers or booleans, not {scores.dtype}")
    return scores
