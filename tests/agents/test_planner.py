"""The planner's network, its torch twin, its weights and its trainer."""

import copy
import dataclasses

import numpy as np
import pytest
import torch

from cellfree_agents import Planner
from cellfree_agents.distribution import vary_radio
from cellfree_agents.planner import SHAPES, describe, describe_network, predict
from cellfree_agents.training import planner as trainer
from cellfree_agents.training.planner import PlannerTrainer, service_logits
from cellfree_agents.training.trainer import Job, Muon
from cellfree_agents.weights import SHIPPED, load_weights
from cellfree_baselines.greedy.search import SetPool, sharpness
from cellfree_gym import TUNING_SEEDS, Config, Layout, ObservationView, Simulator
from cellfree_gym.interface.interference import find_neighbourhood

SMALL = Config(num_ues=20, num_rus=4, max_active=8, area_side_m=30)


@pytest.fixture(scope="module")
def shipped():
    return load_weights(SHIPPED / "planner.npz")


def start(config):
    simulator = Simulator(config)
    simulator.reset(TUNING_SEEDS[501])
    view = ObservationView(simulator.observation(), config)
    assert view.covered.all()
    return simulator, view, find_neighbourhood(view, config)


def best_set(arrays, around, config, thresholds):
    empty = np.zeros((len(thresholds), 16), bool), np.zeros(16, int)
    pool = SetPool(
        predict(arrays, around, config), config.max_active, *empty, None, sharpness(config)
    )
    return pool.choose(np.ones(len(thresholds)), thresholds, np.full(200, 5))


@pytest.mark.parametrize(
    "config", [Config(), SMALL.replace(num_antennas=32, observed_links=3, resource_blocks=5)]
)
def test_the_compiled_probabilities_equal_the_torch_twins(shipped, config, monkeypatch):
    monkeypatch.setattr("cellfree_baselines.greedy.search._PAIRS_AT_ONCE", 350)
    _, view, around = start(config)
    thresholds = 2**view.allocated_rate - 1
    members, probabilities = best_set(shipped.arrays, around, config, thresholds)
    logits = service_logits(
        {name: torch.from_numpy(array) for name, array in shipped.arrays.items()},
        describe(around, describe_network(config)),
        torch.tensor(members[around.neighbours][..., None], dtype=torch.float32),
        torch.from_numpy(thresholds[:, None, None]),
        sharpness(config),
    )
    np.testing.assert_allclose(probabilities, logits.sigmoid().ravel(), atol=1e-4)


def test_the_shipped_weights_predict_the_outages_of_a_set_that_they_pick(shipped):
    simulator, view, around = start(Config())
    members, probabilities = best_set(
        shipped.arrays, around, Config(), 2 ** (1.2 * view.allocated_rate) - 1
    )
    information = np.array([simulator.step(members).mutual_information for _ in range(1500)])
    measured = np.mean(information > 1.2 * view.allocated_rate, axis=0)[members]
    assert np.sqrt(np.mean((probabilities[members] - measured) ** 2)) < 0.5 * measured.std()


def test_the_model_does_not_depend_on_the_order_of_ues_or_rus(shipped):
    rng = np.random.default_rng(0)
    drawn = start(SMALL)[0].layout
    ues = rng.permutation(20)
    shuffle = np.ix_(rng.permutation(4), ues)
    models = []
    for index in (np.s_[:], shuffle):
        layout = Layout(snr_db=drawn.snr_db[index], angles_rad=drawn.angles_rad[index])
        config = SMALL.replace(layout=layout)
        models.append(predict(shipped.arrays, start(config)[2], config))
    plain, shuffled = models
    np.testing.assert_allclose(shuffled.branch_weights, plain.branch_weights[ues], rtol=1e-3)
    np.testing.assert_allclose(
        shuffled.interference.sum(axis=1), plain.interference.sum(axis=1)[ues], rtol=1e-3
    )


def test_stored_weights_keep_their_meaning():
    """A change to the features or the network that moves these numbers spoils users' files."""
    arrays = {
        name: np.float32(0.1 * np.sin(np.arange(np.prod(shape)) ** 2 + len(name))).reshape(shape)
        for name, shape in SHAPES.items()
    }
    grid = np.arange(60.0).reshape(12, 5)
    layout = Layout(snr_db=15 * np.sin(grid**2), angles_rad=np.cos(grid))
    config = Config(layout=layout, num_antennas=32, max_active=2)
    model = predict(arrays, start(config)[2], config)
    sums = [part.sum() for part in (model.floor, model.branch_weights, model.interference)]
    assert sums == pytest.approx([51.3586, 90.5735, 9.24228], rel=1e-4)


def test_the_shipped_weights_come_from_the_default_recipe(shipped):
    assert shipped.recipe.command.startswith("cellfree-gym train planner")
    assert Planner().parameters() == {
        "training_steps": PlannerTrainer.default_steps,
        "training_seed": 0,
    }


def test_weights_of_another_shape_are_refused(shipped):
    arrays = dict(shipped.arrays) | {"pair_out.bias": np.zeros(3, np.float32)}
    with pytest.raises(ValueError, match=r"pair_out\.bias"):
        Planner(dataclasses.replace(shipped, arrays=arrays))


@pytest.mark.parametrize(
    ("fields", "named"),
    [
        ({"objective": "max_min", "num_antennas": 32}, None),
        ({"num_antennas": 64}, "num_antennas"),
        ({"num_antennas": 2}, "num_antennas"),
        ({"num_ues": 500}, "num_ues"),
    ],
)
def test_cautions_name_what_is_far_from_training(fields, named):
    planner = Planner()
    assert planner.cautions() == []
    planner.reset(Config(**fields), 0)
    assert [named in text for text in planner.cautions()] == ([True] if named else [])


def test_training_lowers_the_loss_on_other_layouts_and_resumes_exactly(monkeypatch):
    monkeypatch.setattr(trainer, "_ROUND_EPISODES", 24)
    torch.manual_seed(0)
    job = Job(SMALL, seed=0, steps=2 * 24 * trainer.EPISODE_SLOTS)
    first, resumed = PlannerTrainer(job), PlannerTrainer(job)
    short = SMALL.replace(episode_slots=trainer.EPISODE_SLOTS)
    with job.make_envs(6, short) as envs:
        held_out = trainer.join(trainer.play(envs, short, first.arrays(), np.random.default_rng(9)))

    def loss():
        torch.manual_seed(0)
        weights = {name: torch.from_numpy(array) for name, array in first.arrays().items()}
        return trainer.log_loss(weights, held_out, np.arange(len(held_out.valid))).item()

    before = loss()
    (progress,) = first.run_round(0, np.random.default_rng(0))
    resumed.load_state_dict(copy.deepcopy(first.state_dict()))
    for each in (first, resumed):
        torch.manual_seed(1)
        (last,) = each.run_round(progress.steps, np.random.default_rng(1))
    assert progress.steps + last.steps == job.steps
    assert loss() < before - 0.02
    for name, array in first.arrays().items():
        np.testing.assert_array_equal(array, resumed.arrays()[name])


@pytest.mark.parametrize(
    "fields",
    [
        {"num_ues": 1, "num_rus": 1},
        {"action_mode": "mask", "objective": "sum_rate"},
        {"tx_power_dbm": -47, "objective": 2.5, "pilot_length": 1},
        {"layout": Layout(snr_db=np.full((2, 3), 120.0), angles_rad=np.zeros((2, 3)))},
    ],
)
def test_training_stays_finite_on_odd_configs(fields):
    learner = PlannerTrainer(Job(SMALL.replace(**fields), seed=0, steps=300))
    (progress,) = learner.run_round(0, np.random.default_rng(0))
    assert np.isfinite(progress.scalars["log_loss"])
    assert all(np.isfinite(array).all() for array in learner.arrays().values())


@pytest.mark.parametrize(
    ("fields", "cause"),
    [({"observed_links": 0}, "observed_links"), ({"tx_power_dbm": -150}, "no UE is covered")],
)
def test_training_names_why_it_cannot_learn(fields, cause):
    job = Job(SMALL.replace(**fields), seed=0, steps=1)
    with pytest.raises(ValueError, match=cause):
        next(PlannerTrainer(job).run_round(0, np.random.default_rng(0)))


def test_variations_are_valid_configs_and_spare_a_fixed_layout():
    rng = np.random.default_rng(0)
    for config in (Config(), Config(num_ues=1, num_rus=1, num_antennas=1024, tx_power_dbm=40)):
        varied = [vary_radio(config, rng) for _ in range(100)]
        assert len({each.num_rus for each in varied}) > 1
    fixed = Config(layout=Layout(snr_db=np.zeros((1, 1)), angles_rad=np.zeros((1, 1))))
    assert all(vary_radio(fixed, rng) is fixed for _ in range(20))


@pytest.mark.parametrize("shape", [(5, 9), (9, 5)])
def test_muon_steps_along_the_gradients_singular_vectors(shape):
    torch.manual_seed(0)
    matrix = torch.zeros(shape, requires_grad=True)
    matrix.grad = torch.randn(shape)
    optimizer = Muon([matrix])
    optimizer.param_groups[0]["lr"] = 1.0
    optimizer.step()
    left, _, right = torch.linalg.svd(matrix.grad, full_matrices=False)
    np.testing.assert_allclose(left.T @ -matrix.detach() @ right.T, np.eye(5), atol=0.35)
