"""Whichever thread takes an episode, it goes as it would alone."""

import numpy as np
import pytest

from cellfree_gym import Config, Simulator
from cellfree_gym.base.threads import Threads
from cellfree_gym.kernel.compiler import address_of, entry
from cellfree_gym.simulator.group import Copier, Group, Sequel

CONFIGS = [Config(warmup_slots=3, max_active=count) for count in (40, 40, 9, 40, 9, 40, 40)]


class Absent(Threads):
    def invite(self, work):
        pass


def started():
    simulators = [Simulator(config) for config in CONFIGS]
    for seed, simulator in enumerate(simulators):
        simulator.reset(seed)
    return simulators


def grouped(threads):
    group, simulators = Group(len(CONFIGS), threads), started()
    group.adopt(simulators)
    group["action"][:] = 1
    return group, simulators


def alone(slots):
    simulators = started()
    return [[s.step(np.ones(100)).mutual_information for s in simulators] for _ in range(slots)]


@pytest.mark.parametrize("threads", [Threads(2), Threads(7), Absent(3)], ids=["2", "7", "absent"])
def test_threads_that_take_each_others_episodes_change_nothing(threads):
    group, simulators = grouped(threads)
    tables = [simulator._episode.radio._table for simulator in simulators]
    scratch = np.array(tables)[:, group._round.scratch_start // 8 :]
    seen = [group.step(Copier(group["mutual_information"]), np.asarray) for _ in range(200)]
    threads.close()
    assert np.array_equal(seen, alone(200))
    assert np.array_equal(np.array(tables)[:, -scratch.shape[1] :], scratch)


def test_an_interrupted_step_ends_whole():
    def interrupt(observations):
        raise KeyboardInterrupt

    group, _ = grouped(Threads(2))
    with pytest.raises(KeyboardInterrupt):
        group.step(Copier(group["observation"]), interrupt)
    assert np.array_equal(group.step(Copier(group["mutual_information"]), np.asarray), alone(2)[1])


@entry("void(int64, int64, float32[:, ::1])")
def fail_at(bad, index, observation):
    if index == bad:
        raise IndexError


def test_an_error_in_compiled_code_reaches_the_caller():
    group, _ = grouped(Threads(2))
    with pytest.raises(RuntimeError, match="compiled code raised"):
        group.step(Copier(), tuple, Sequel(address_of(fail_at), 6))
    assert group.step(Copier(), tuple, Sequel(address_of(fail_at), 7)) == ()


def test_the_scratch_of_past_configs_is_freed():
    group, simulators = grouped(Threads(1))
    assert len(group._spares) == 2
    for simulator in simulators:
        simulator.config = CONFIGS[0]
        simulator.reset()
    group.adopt(simulators)
    assert len(group._spares) == 1
