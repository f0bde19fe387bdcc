"""Between the env and its agents: their observations and credits, and the env's action.

It reads nothing but the env's observations and the config, and has no random state. So the same
code serves training, and runs a trained model as an ordinary policy. Arrays are (network, UE).
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cellfree_gym.base.arrays import Bools, Floats32
from cellfree_gym.config import Config
from cellfree_gym.envs.per_ue.extensions import Briefing, note_controls, view_parts
from cellfree_gym.envs.per_ue.kernel import (
    LEAST_RATE,
    assess_slot,
    score_requests,
    start_fair_weights,
)
from cellfree_gym.envs.per_ue.spaces import COLUMNS, checked_actions
from cellfree_gym.envs.per_ue.state import BatchState, LinkState, NetworkState, link_state
from cellfree_gym.extensions import ObservationView
from cellfree_gym.interface.action import action_rows
from cellfree_gym.interface.interference import LINKS, model_cautions
from cellfree_gym.interface.observation import observation_rows
from cellfree_gym.kernel.compiler import padded

_ROUND_SLOTS, _ROUNDS = 4, 16
_REBUILD_SLOTS = 50
"""The least between two readings of links that change. One takes as long as some 70 slots."""


def check_config(config: Config) -> None:
    """Refuse a config that the agents cannot play."""
    if config.observed_links == 0:
        raise ValueError(
            "per-UE agents see the interference that the observed links predict, but "
            "observed_links=0 hides them: set observed_links to 1 or more"
        )


class Agents:
    """One episode of some networks. Observations are the env's, as (network, entry) arrays."""

    def __init__(self, config: Config, observations: Floats32) -> None:
        view = ObservationView(observations, config)
        self._config, self.slot = config, 0
        self.state = batch = _new_batch(config, len(observations))
        sizes = {"ue": config.num_ues, "padded_ue": padded(config.num_ues), "link": LINKS, "two": 2}
        self._networks = [NetworkState(**sizes) for _ in observations]
        self._parts = view_parts(config, batch)
        if batch.is_fair:
            for start in zip(self._networks, view.throughput, view.covered, strict=True):
                start_fair_weights(batch, *start)
        self.observe(observations)

    @property
    def needs_briefing(self) -> bool:
        """Whether `brief` has work to do between the env's slot and `assess_slot`."""
        return bool(self._parts)

    def rows(self) -> Floats32:
        """The (agent, column) observations, as a new array."""
        return self.state.rows.reshape(-1, len(COLUMNS)).copy()

    def act(self, actions: ArrayLike) -> Floats32:
        """The env's actions for the next slot. UEs that hold a place keep it, if they ask to."""
        batch, config = self.state, self._config
        chosen = checked_actions(actions, batch.turn.size, config).reshape(*batch.turn.shape, -1)
        self.slot += 1
        scores = np.empty(batch.turn.shape, np.float32)
        score_requests.compiled(batch.address, np.greater(chosen[..., 0], 0, order="C"), scores)
        if len(config.controls) == 1:
            return scores
        form = action_rows(config)
        whole = np.zeros((len(scores), form.size), np.float32)
        rows = form.ue_rows(whole)
        rows[...], rows[..., 0] = chosen.clip(-1, 1), scores
        note_controls(config, batch, rows)
        return whole

    def observe(self, observations: Floats32) -> None:
        """Take in the slot that followed `act`. The engine does the same on its threads."""
        if self.slot == 0 or self.needs_briefing:
            self.brief(observations)
        for network, rows in enumerate(observation_rows(self._config).ue_rows(observations)):
            assess_slot.compiled(self.state.address, network, rows)

    def brief(self, observations: Floats32) -> None:
        """Write into the state what the compiled stages do not find themselves."""
        config, view = self._config, ObservationView(observations, self._config)
        period = config.link_period_slots
        if self.slot == 0 or (period and self.slot % max(_REBUILD_SLOTS, 2 * period) == 0):
            self._use([link_state(ObservationView(one, config), config) for one in observations])
        usual = self.state.usual_rate if self.slot else np.maximum(view.allocated_rate, LEAST_RATE)
        usual_service: Floats32 = np.multiply(config.data_share, usual, dtype=np.float32)
        now = Briefing(self.slot, observations, view, usual_service)
        for part in self._parts:
            part.update(now)

    def _use(self, link_states: list[LinkState]) -> None:
        pairs = zip(self._networks, link_states, strict=True)
        addresses = [(state.address, links.address) for state, links in pairs]
        self._links, self.state.records[:] = link_states, addresses

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(attributes)
        self._use(self._links)


def _new_batch(config: Config, networks: int) -> BatchState:
    turns = _turns(config)
    batch = BatchState(
        network=networks, ue=config.num_ues, column=len(COLUMNS), slot=len(turns), two=2
    )
    batch.places, batch.data_share = min(config.max_active, config.num_ues), config.data_share
    batch.turns, batch.episode_slots, batch.alpha = turns, config.episode_slots, config.alpha
    batch.power[:] = batch.rate_factor[:] = 1
    batch.demand[:], batch.is_ergodic = np.inf, config.service == "ergodic"
    return batch


def _turns(config: Config) -> Bools:
    """(slot, whether it holds a place, UE), in a pattern that repeats.

    If all UEs chose at once, they would rush into the same gap. So in each round of four slots a
    UE that holds a place has one turn, and an idle one two.
    """
    slots = np.arange(_ROUND_SLOTS, dtype=np.uint8)[:, None]
    rounds = np.broadcast_to(slots, (_ROUNDS, _ROUND_SLOTS, config.num_ues))
    ranks = np.random.default_rng(0).permuted(rounds, axis=1).reshape(-1, 1, config.num_ues)
    return np.asarray(ranks < [[2], [1]])


class PerUePolicy:
    """A `Policy` that plays exactly as the agents do in the three faces.

    Args:
        decide: Maps the (UE, column) observations of one slot's agents to their actions. If it
            has a method `reset(config, seed)`, that is called before each episode.
    """

    def __init__(self, decide: Callable[[Floats32], ArrayLike]) -> None:
        if not callable(decide):
            raise ValueError(
                f"decide={decide!r:.60}: must be a function from the agents' observations to "
                "their actions"
            )
        self.decide = decide
        self._config: Config | None = None
        self._agents: Agents | None = None

    def reset(self, config: Config, seed: int | None = None) -> None:
        """Start an episode."""
        check_config(config)
        self._config, self._agents = config, None
        if hasattr(self.decide, "reset"):
            self.decide.reset(config, seed)

    def act(self, observation: Floats32) -> Floats32:
        """The env's action. Call it once per slot."""
        if self._config is None:
            raise RuntimeError("call reset(config, seed) before act")
        observations = np.array(observation, np.float32, ndmin=2)
        if len(observations) != 1:
            raise ValueError(f"act takes one observation at a time, not {len(observations)}")
        if self._agents is None:
            self._agents = Agents(self._config, observations)
        else:
            self._agents.observe(observations)
        action: Floats32 = self._agents.act(self.decide(self._agents.rows()))[0]
        return action

    def cautions(self) -> list[str]:
        """Whether the channel is another than the agents' observations assume."""
        return model_cautions(self._config) if self._config else []
