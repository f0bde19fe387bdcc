"""The dispatcher's targets against closed forms, its training, and the shipped weights."""

import numpy as np
import pytest
from scipy.special import expit
from scipy.stats import binom

from cellfree_agents import Dispatcher, Planner
from cellfree_agents.dispatcher import CONTEXT_FEATURES, Prices, slot_gain
from cellfree_agents.loading import load_model
from cellfree_agents.training import dispatcher as trainer
from cellfree_agents.training.dispatcher import QueueHistory, Replay
from cellfree_agents.weights import SHIPPED, load_weights
from cellfree_baselines import Greedy
from cellfree_gym import TRAINING_SEEDS, TUNING_SEEDS, Config, Simulator
from cellfree_gym.cli import main

TRAFFIC = {"offered_bps": 6e6, "objective": "on_time"}


@pytest.fixture(scope="module")
def arrays():
    return load_weights(SHIPPED / "dispatcher.npz").arrays


def play(policy, config, slots):
    simulator = Simulator(config)
    simulator.reset(TUNING_SEEDS[0])
    policy.reset(config, 0)
    return [simulator.step(policy.act(simulator.observation())) for _ in range(slots)]


def lone_packet(carried, left, slots=trainer.SLOTS + 1, **columns):
    """One UE, whose only packet has `left` slots to go at first. The price is 1."""
    marks, ones = np.arange(1, 11), np.ones(slots)
    history = QueueHistory(
        **dict.fromkeys(["length", "offer", "price", "reliability"], ones),
        **dict.fromkeys(["carried", "usual"], carried * ones),
        **dict.fromkeys(["active", "served"], ones > 0),
        later=np.float32(left - np.arange(slots) > marks[:, None]),
        context=np.zeros((CONTEXT_FEATURES, slots), np.float32),
        arrived=0 * ones,
    )
    return Replay(history._replace(**columns), marks, 1)


@pytest.mark.parametrize(("needed", "left"), [(1, 3), (3, 6), (4, 3)])
def test_a_slot_gains_the_probability_that_it_decides_the_packet(arrays, monkeypatch, needed, left):
    """It does if the other slots bring exactly one success too few, whatever the network says."""
    episode, count = lone_packet(1.01 / needed, left), 4000
    monkeypatch.setattr(episode, "probability", lambda at, *gains: np.full(len(at), 0.4))
    monkeypatch.setattr(trainer, "_TRACE", 1.0)
    found = trainer.examples(arrays, episode, count, np.random.default_rng(0))
    first_slot = found.gain[-count:] * 1.01 / needed
    assert first_slot.mean() == pytest.approx(binom.pmf(needed - 1, left - 1, 0.4), abs=0.02)


def test_in_a_packets_last_slot_the_gain_is_exact(arrays):
    now = lone_packet(0.3, left=1).state(np.zeros(3, np.int64))
    assert list(slot_gain(arrays, now, np.array([0.0, 0.2, 0.4]))) == [0, 1, 0]


def test_twins_get_the_places_that_their_offers_would_have_got():
    rng, slots = np.random.default_rng(0), 40_000
    offer, threshold = np.exp(rng.normal(0, 0.7, slots)), np.exp(rng.logistic(0, 0.25, slots))
    active = offer > threshold
    episode = lone_packet(1, 5, slots, offer=offer, active=active, served=active)
    gain = np.full(slots, 1.3)
    probability = episode.probability(np.arange(slots), gain, gain)
    assert probability.mean() == pytest.approx(expit(np.log(1.3) / 0.25), abs=0.02)
    assert probability[active & (offer < 1.2)].min() > 0.99
    assert probability[~active & (offer > 1.4)].max() < 0.01


def test_prices_find_each_ues_threshold():
    rng, truth, prices = np.random.default_rng(0), np.geomspace(0.3, 1.2, 40), Prices(40)
    for _ in range(600):
        offers = np.exp(rng.normal(-0.5, 0.6, 40)) * (rng.random(40) < 0.8)
        thresholds = truth * np.exp(rng.logistic(0, 0.25, 40))
        prices.record(offers / prices.of_ues(), offers > thresholds)
    np.testing.assert_allclose(prices.of_ues(), truth, rtol=0.3)


def test_the_shipped_weights_drop_fewer_small_packets_than_greedy():
    config = Config(**TRAFFIC).replace(offered_bps=5.5e6, packet_bits=12_000, deadline_slots=10)
    dispatcher = Dispatcher()
    own, rival = (
        sum(slot.dropped_packets.sum() for slot in play(policy, config, 200))
        for policy in (dispatcher, Greedy())
    )
    assert own < 0.95 * rival
    assert dispatcher.cautions() == []


def test_without_queues_it_is_the_planner_and_says_so(tiny):
    dispatcher = Dispatcher()
    own, planner = ([s.active for s in play(p, tiny, 20)] for p in (dispatcher, Planner()))
    np.testing.assert_array_equal(own, planner)
    assert "is the planner" in dispatcher.cautions()[0]
    assert not Dispatcher.suits(tiny)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("kind", [Dispatcher, Greedy])
@pytest.mark.parametrize(
    "fields",
    [
        {"packet_bits": 1},
        {"deadline_slots": 1, "packet_bits": 3000},
        {"deadline_slots": 5000, "offered_bps": 1e9},
        {"warmup_slots": 0},
        {"observed_links": 1, "num_ues": 1},
        {"association": "conflict_graph", "pilot_length": 2},
        {"speed_mps": 100, "mobility": "random_direction"},
        {"speed_mps": 1, "controls": ("schedule", "rate", "power")},
    ],
)
def test_packets_arrive_on_extreme_traffic_and_with_other_extensions(tiny, kind, fields):
    slots = play(kind(), tiny.replace(**TRAFFIC | fields), 60)
    assert sum(slot.delivered_packets.sum() for slot in slots) > 0


def test_training_uses_training_seeds_and_resumes_exactly(tmp_path, tiny_options, monkeypatch):
    for name, value in {"_EPISODES": 2, "_EPISODE_SLOTS": 50, "_PASSES": 1, "_TWINS": 20}.items():
        monkeypatch.setattr(trainer, name, value)
    monkeypatch.setattr("cellfree_agents.training.run._CHECKPOINT_INTERVAL_S", 0)
    seeds, play_episode = [], trainer.play_episode

    def play_but_for_once(config, arrays, seed, slots):
        seeds.append(seed)
        if len(seeds) == 3:
            raise KeyboardInterrupt
        return play_episode(config, arrays, seed, slots)

    monkeypatch.setattr(trainer, "play_episode", play_but_for_once)
    command = ["train", "dispatcher", "--steps", "200", "--evaluations", "0", *tiny_options]
    codes = [main([*command, "--out", str(tmp_path / name)]) for name in ("cut", "cut", "whole")]
    assert codes == [130, 0, 0]
    assert len(seeds) == 9
    assert all(seed in TRAINING_SEEDS for seed in seeds)
    cut, whole = (load_weights(tmp_path / name).arrays for name in ("cut", "whole"))
    np.testing.assert_equal(dict(cut), dict(whole))
    assert whole["in.bias"].any()
    assert isinstance(load_model(tmp_path / "cut"), Dispatcher)


def test_training_needs_queues(tmp_path, capsys):
    assert main(["train", "dispatcher", "--env", "CellFreeUL-v0", "--out", str(tmp_path)]) == 1
    assert "set offered_bps" in capsys.readouterr().err
