"""The distribution-shift check, and what it does when `Config` gains fields."""

import pytest

from cellfree_agents import distribution
from cellfree_agents.weights import TrainedAgent
from cellfree_gym import Config, Layout, make_policy
from cellfree_gym.envs.tasks import task_config


def cautions(weights, config, ignored=(), ranges=None):
    agent = TrainedAgent()
    agent._weights, agent._config = weights, config
    agent._ignored, agent._ranges = ignored, ranges or {}
    return agent.cautions()


class LaterConfig(Config):
    """As a later release might have it."""

    weather: str = "dry"
    rain_mm: float = 0.0


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"num_ues": 50, "max_active": 20, "num_rus": 6, "area_side_m": 35.4},
        {"num_ues": 200, "max_active": 80, "num_rus": 24, "area_side_m": 70.7},
        {"episode_slots": 10, "action_mode": "mask", "backend": "numpy", "objective": 1},
    ],
)
def test_a_near_config_gets_no_caution(make_weights, fields):
    assert cautions(make_weights(), Config(**fields)) == []


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"num_antennas": 32}, "num_antennas is 32 (trained on 8)"),
        ({"num_ues": 1000}, "num_ues is 1000 (trained on 100)"),
        ({"max_active": 80}, "active UEs per RU is 6.667 (trained on 3.333)"),
        ({"objective": "max_min"}, "objective is max_min (trained on proportional_fair)"),
        ({"observed_links": 0}, "observed_links is 0"),
        ({"area_side_m": 500}, "area per RU"),
        ({"layout": Layout([[1.0]], [[0.0]])}, "layout is Layout"),
    ],
)
def test_a_far_config_is_named(make_weights, fields, words):
    config = Config(**fields)
    (caution,) = cautions(make_weights(), config)
    assert words in caution
    assert cautions(make_weights(config), config) == []


def test_an_agent_may_ignore_a_field(make_weights):
    assert cautions(make_weights(), Config(objective=2), ignored=["objective"]) == []


@pytest.mark.parametrize(
    ("name", "value"),
    [("noise_dbm_per_hz", -167), ("bandwidth_hz", 1e8), ("ru_height_m", 30), ("slot_seconds", 0.1)],
)
def test_a_field_counts_unless_it_is_known_not_to(make_weights, name, value):
    (caution,) = cautions(make_weights(), Config(**{name: value}))
    assert f"trained on: {name} is {value:.4g} (trained on" in caution


@pytest.mark.parametrize("agent", ["per-ue", "ppo", "planner"])
def test_a_field_that_is_newer_than_the_weights_is_named_when_it_is_on(monkeypatch, agent):
    monkeypatch.setattr(distribution, "Config", LaterConfig)
    policy = make_policy(agent)
    policy.reset(LaterConfig(), 0)
    assert policy.cautions() == []
    policy.reset(LaterConfig().model_copy(update={"weather": "wet", "rain_mm": 0.5}), 0)
    (caution,) = policy.cautions()
    assert "weather is wet (trained on dry), rain_mm is 0.5 (trained on 0);" in caution


@pytest.mark.parametrize("agent", ["per-ue", "ppo", "planner", "tracker", "dispatcher"])
def test_every_shipped_agent_names_the_textbooks_model(agent):
    task = {"tracker": "Mobile-", "dispatcher": "Traffic-"}.get(agent, "")
    policy = make_policy(agent)
    policy.reset(task_config(f"CellFreeUL-{task}v0", radio_model="textbook"), 0)
    assert "trained on: radio_model is textbook (trained on paper);" in policy.cautions()[0]


def test_a_field_that_only_the_weights_know_is_passed_over(make_weights):
    assert cautions(make_weights(LaterConfig()), Config()) == []


@pytest.mark.parametrize(("antennas", "is_far"), [(4, True), (6, False), (32, False), (33, True)])
def test_what_the_training_varied_is_near_unless_a_layout_fixed_it(make_weights, antennas, is_far):
    ranges, fixed = {"num_antennas": (1, 4)}, Config(layout=Layout([[1.0]], [[0.0]]))
    assert bool(cautions(make_weights(), Config(num_antennas=antennas), (), ranges)) == is_far
    found = cautions(make_weights(fixed), fixed.replace(num_antennas=antennas), (), ranges)
    assert bool(found) == (antennas != 6)
