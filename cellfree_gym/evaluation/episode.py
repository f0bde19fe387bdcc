"""Runs one policy for one episode and measures it."""

import math
import random
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from cellfree_gym.base.seeds import TUNING_SEEDS
from cellfree_gym.config import Config
from cellfree_gym.evaluation.record import Parameters
from cellfree_gym.evaluation.tally import Tally
from cellfree_gym.interface.policy import Policy
from cellfree_gym.jobs.one_thread import one_thread
from cellfree_gym.jobs.parcel import Parcel
from cellfree_gym.simulator import Simulator

_PROBE_SLOTS = 8
_PROBE_WARMUP_SLOTS = 20


def run_episode(parcel: Parcel, config: Config, seed: int, burn_in_slots: int) -> dict[str, Any]:
    """The fields of an `Episode`, or a `bad_network` that is no fault of the policy's."""
    simulator = Simulator(config)
    try:
        simulator.reset(seed)
    except ValueError as error:
        return {"bad_network": str(error)}
    tally = Tally(config.num_ues)
    with _started(parcel, config, seed) as policy:
        observe, act, step, add = simulator.observation, policy.act, simulator.step, tally.add
        clock, first_decision_s, deciding_s = time.perf_counter, 0.0, 0.0
        for index in range(config.episode_slots):
            observation = observe()
            start = clock()
            action = act(observation)
            deciding_s += clock() - start
            slot = step(action)
            if index >= burn_in_slots:
                add(slot.active, slot.service_rates)
            if index == 0:
                first_decision_s = deciding_s
        parameters = _plain_parameters(getattr(policy, "parameters", None))
        cautions = policy.cautions() if hasattr(policy, "cautions") else []
    if config.episode_slots > 1:  # The first decision may have loaded or compiled code.
        deciding_s = (deciding_s - first_decision_s) / (config.episode_slots - 1)
    return {
        "seed": seed,
        **tally.result(simulator.covered),
        "decision_time_ms": 1e3 * deciding_s,
        "parameters": parameters,
        "cautions": [cautions] if isinstance(cautions, str) else list(map(str, cautions or ())),
    }


def probe(parcel: Parcel, config: Config) -> list[bytes] | None:
    """Who transmits in a few slots of a tuning seed, or None if anything raises."""
    simulator = Simulator(config.replace(warmup_slots=_PROBE_WARMUP_SLOTS))
    try:
        simulator.reset(TUNING_SEEDS[0])
        with _started(parcel, config, TUNING_SEEDS[0]) as policy:
            return [
                simulator.step(policy.act(simulator.observation())).active.tobytes()
                for _ in range(min(_PROBE_SLOTS, config.episode_slots))
            ]
    except (Exception, SystemExit):  # Its episodes will report this.
        return None


@contextmanager
def _started(parcel: Parcel, config: Config, seed: int) -> Iterator[Policy]:
    policy = parcel.open()  # This and `reset` may import torch, so the limit follows each.
    with _global_generators_seeded(seed), one_thread():
        policy.reset(config, seed)
        with one_thread():
            yield policy


@contextmanager
def _global_generators_seeded(seed: int) -> Iterator[None]:
    """So that a policy which calls `np.random.rand` repeats too. The caller's states come back."""
    words = np.random.SeedSequence(seed).generate_state(3).tolist()
    with ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        random.seed(words[0])
        stack.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        np.random.seed(words[1])  # noqa: NPY002
        if torch := sys.modules.get("torch"):
            stack.callback(torch.set_rng_state, torch.get_rng_state())
            torch.default_generator.manual_seed(words[2])
        yield


def _plain_parameters(method: Any) -> Parameters:
    """A torch module has a `parameters` too, which gives no dict."""
    values = method() if callable(method) else method
    plain: Parameters = {}
    for name, value in values.items() if isinstance(values, dict) else ():
        number = value.item() if isinstance(value, np.generic) else value
        exact = isinstance(number, int) or (isinstance(number, float) and math.isfinite(number))
        plain[str(name)] = number if exact else str(value)
    return plain
