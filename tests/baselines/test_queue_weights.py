"""What greedy knows of the queues, and what it makes of that."""

import numpy as np
import pytest

from cellfree_baselines import Greedy, LeastWork, MaxWeight
from cellfree_baselines.greedy.queues import CHECKPOINTS, Deadlines, QueueWeights
from cellfree_gym import TUNING_SEEDS, Config, ObservationView, Simulator
from cellfree_gym.interface.observation import observation_rows

SMALL = Config(
    **{"num_ues": 25, "num_rus": 4, "max_active": 10, "area_side_m": 28, "warmup_slots": 100},
    **{"offered_bps": 7e6, "objective": "on_time"},
)


def play(policy, config, slots):
    simulator = Simulator(config)
    simulator.reset(TUNING_SEEDS[0])
    policy.reset(config, 0)
    return [simulator.step(policy.act(simulator.observation())) for _ in range(slots)]


def drops(policy, config, slots=400):
    return sum(slot.dropped_packets.sum() for slot in play(policy, config, slots))


@pytest.mark.parametrize(
    ("packet_bits", "deadline"), [(100_000, 50), (12_000, 10), (300, 4), (9_000, 1), (10**5, 90)]
)
def test_remembered_deadlines_are_those_of_a_list_of_packets(packet_bits, deadline):
    config = SMALL.replace(packet_bits=packet_bits, deadline_slots=deadline, offered_bps=9e6)
    simulator, rng = Simulator(config), np.random.default_rng(0)
    simulator.reset(TUNING_SEEDS[0])
    memory = Deadlines(config, ObservationView(simulator.observation(), config))
    lists = [[] for _ in range(config.num_ues)]
    for now in range(120):
        slot = simulator.step(rng.random(config.num_ues))
        view = ObservationView(simulator.observation(), config)
        memory.record(view)
        np.testing.assert_array_equal(memory.arrived, slot.arrived_packets)
        work, left = memory.queues.checkpoints()
        for ue, expiries in enumerate(lists):
            del expiries[: slot.delivered_packets[ue] + slot.dropped_packets[ue]]
            expiries += [now + deadline] * slot.arrived_packets[ue]
            if expiries and now % 10 == 0:
                ranks = np.rint(work[:, ue] - view.head_bits[ue] / packet_bits).astype(int)
                assert (ranks[0], ranks[-1]) == (0, len(expiries) - 1)
                assert len(set(ranks)) == min(len(expiries), CHECKPOINTS)
                exact = np.array(expiries)[ranks] - now
                assert (exact <= left[:, ue]).all()
                assert (left[:, ue] <= exact * (1 if deadline <= 64 else 1.08)).all()


def values_after(slots, head):
    """UEs that carry 0.18 packets in a slot got one packet `slots` ago, and `head` is left."""
    config = Config(num_ues=len(head), offered_bps=1e6)
    names, places = observation_rows(config).columns["ue"], observation_rows(config).places
    rows = np.zeros((len(head), len(names)), np.float32)
    rows[:, places["allocated_rate"]] = 2
    rows[:, places["queue_bits"]] = rows[:, places["head_bits"]] = np.ceil(head)
    view = ObservationView(rows.ravel(), config)
    weights = QueueWeights(config, view)
    rows[:, places["queue_bits"]] = rows[:, places["head_bits"]] = head
    for _ in range(slots):
        weights.record(view)
    return weights.values(view, np.full(len(head), 2.0))


def test_a_slot_is_worth_more_near_the_deadline_and_nothing_when_too_late():
    early, late, last = (values_after(slots, [0.0, 0.1, 1.0]) for slots in (1, 40, 49))
    assert early[0] == late[0] == last[0] == 0
    assert 0 < early[1] < late[1] < last[1]
    assert last[1] == pytest.approx(1.1, abs=0.01)  # The bits, and the packet that they finish.
    assert 0 == last[2] < early[2] < late[2]


@pytest.mark.parametrize("fields", [{}, {"packet_bits": 12_000, "deadline_slots": 10}])
def test_greedy_drops_fewer_packets_than_the_rules(fields):
    config = SMALL.replace(**fields)
    assert drops(Greedy(), config) < 0.75 * min(drops(r(), config) for r in (MaxWeight, LeastWork))


@pytest.mark.parametrize("warmup_slots", [0, 2])
def test_ues_that_start_without_a_rate_get_one(warmup_slots):
    config = SMALL.replace(warmup_slots=warmup_slots, offered_bps=3e6)
    delivered = sum(slot.delivered_packets for slot in play(Greedy(), config, 300))
    assert np.count_nonzero(delivered) >= config.num_ues - 1


@pytest.mark.parametrize("objective", ["on_time", "proportional_fair", "admission"])
def test_greedy_gives_no_place_to_an_empty_queue(objective):
    config = SMALL.replace(objective=objective, offered_bps=3e6, target_throughput=0.2)
    simulator, policy, places = Simulator(config), Greedy(), 0
    simulator.reset(TUNING_SEEDS[0])
    policy.reset(config, 0)
    for _ in range(60):
        chosen = policy.act(simulator.observation())
        np.testing.assert_array_equal(simulator.step(chosen).active, chosen)
        places += chosen.sum()
    assert places > 60
