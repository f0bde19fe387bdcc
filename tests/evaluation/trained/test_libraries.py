"""Models of sb3-contrib, off-policy models and SuperSuit's envs, held to loops by hand."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import gymnasium as gym
import numpy as np
import pytest
import supersuit
import torch
from sb3_contrib import ARS, QRDQN, TQC, TRPO, CrossQ, MaskablePPO, RecurrentPPO
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import A2C, DDPG, DQN, PPO, SAC
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

from cellfree_agents.zips import load_zip
from cellfree_gym import Config, PerUePolicy, Trained, evaluate, parallel_env
from cellfree_gym.base.seeds import policy_seed
from cellfree_gym.evaluation.trained import saw_normalized
from cellfree_gym.sb3 import PerUeVecEnv

pytestmark = pytest.mark.filterwarnings("ignore:.*pickle")

CONFIG = Config(
    num_ues=6, num_rus=2, max_active=3, observed_links=2, episode_slots=12, warmup_slots=20
)
SEED = 5


def make(**fields):
    return gym.make("CellFreeUL-v0", config=CONFIG, **fields)


def agents(**fields):
    return PerUeVecEnv(1, config=CONFIG, **fields)


def new(kind, env, **keywords):
    """A small model. An off-policy one only collects."""
    network = {"net_arch": [4]}
    if kind in (SAC, TQC, CrossQ, DDPG, DQN, QRDQN):
        keywords |= {"buffer_size": 99, "learning_starts": 999}
    elif kind is ARS:
        keywords |= {"n_delta": 2, "zero_policy": False}
    else:
        keywords |= {"n_steps": 8} if kind is A2C else {"n_steps": 8, "batch_size": 8}
    if kind is RecurrentPPO:
        return kind("MlpLstmPolicy", env, policy_kwargs={"lstm_hidden_size": 4}, **keywords)
    is_dict = isinstance(env.observation_space, gym.spaces.Dict)
    return kind(
        "MultiInputPolicy" if is_dict else "MlpPolicy", env, policy_kwargs=network, **keywords
    )


@pytest.fixture(autouse=True)
def _seeded(workspace):
    torch.manual_seed(0)


def by_hand(act, env=None):
    env = env or make()
    observation, rates = env.reset(seed=SEED)[0], []
    torch.manual_seed(policy_seed(SEED))
    for _ in range(CONFIG.episode_slots):
        observation, *_, info = env.step(act(observation))
        rates.append(info["service_rates"])
    assert np.any(rates)
    return np.mean(rates, axis=0)


def per_ue(decide):
    policy = PerUePolicy(decide)
    policy.reset(CONFIG)
    return policy.act


def run(policy, **arguments):
    return evaluate({"m": policy}, [SEED], progress=False, **arguments)


def scored(policy, **arguments):
    return run(policy, **arguments).throughputs("m")[0, 0]


def notes(policy, **arguments):
    return " ".join(run(policy, **arguments).cautions("m")[0][0])


def masked(env):
    def the_next_three(env):
        may = (np.arange(6) + env.unwrapped.simulator.slots) % 6 < 3
        return np.column_stack([np.ones(6, bool), may]).ravel()

    return ActionMasker(env, the_next_three)


def test_action_masks_are_used_or_asked_for():
    model, env = new(MaskablePPO, masked(make(action_mode="mask"))), masked(make())
    right = by_hand(lambda x: model.predict(x, action_masks=env.action_masks())[0], env)
    assert not np.allclose(by_hand(lambda x: model.predict(x)[0]), right)
    model.save("m.zip")
    saved = load_zip("m.zip")
    for policy in (
        Trained(model, deterministic=False),
        Trained(saved, wrap=masked, deterministic=False),
        Trained(saved, wrap=lambda env: DummyVecEnv([lambda: masked(env)]), deterministic=False),
    ):
        np.testing.assert_allclose(scored(policy, config=CONFIG), right)
    with pytest.raises(ValueError, match=r"action masks.*ActionMasker"):
        scored("m.zip", config=CONFIG)
    assert "give none" in notes(Trained(saved, wrap=lambda env: env), config=CONFIG)


@pytest.mark.parametrize("kind", [A2C, DDPG, ARS, TRPO, TQC, CrossQ, RecurrentPPO, QRDQN])
def test_a_zip_opens_as_its_algorithm_and_plays_as_by_hand(kind):
    model, state = new(kind, agents() if kind is QRDQN else make()), None
    if kind is QRDQN:  # So that its agents ask to transmit.
        model.policy.quantile_net.quantile_net[-1].bias.data[1::2] += 1
    model.save("m.zip")
    assert issubclass(kind, type(load_zip("m.zip")))

    def act(observation):
        nonlocal state
        action, state = model.predict(observation, state, deterministic=True)
        return action

    right = by_hand(per_ue(act) if kind is QRDQN else act)
    np.testing.assert_allclose(scored("m.zip", config=CONFIG), right)


def test_a_zip_of_a_missing_library_names_it(monkeypatch):
    new(TQC, make()).save("m.zip")
    monkeypatch.setitem(sys.modules, "sb3_contrib.tqc.policies", None)
    with pytest.raises(ValueError, match="pip install sb3-contrib"):
        scored("m.zip", config=CONFIG)


def as_dict():
    env = make()
    space = gym.spaces.Dict(a=env.observation_space, b=env.observation_space)
    return gym.wrappers.TransformObservation(env, lambda x: {"a": x, "b": x}, space)


FACES = {
    "network": lambda: DummyVecEnv([make]),
    "dict": lambda: DummyVecEnv([as_dict]),
    "agents": agents,
}
NORMALIZERS = [None, {"norm_obs": False}, {"norm_obs": True}, {"norm_obs": True, "clip_obs": 1}]


@pytest.mark.parametrize("frames", [1, 3])
@pytest.mark.parametrize(
    ("kind", "face"),
    [
        (SAC, "network"),
        (SAC, "dict"),
        (DQN, "agents"),
        (A2C, "network"),
        (A2C, "agents"),
        (ARS, "network"),
    ],
)
def test_a_model_shows_whether_its_observations_were_normalised(kind, face, frames):
    for options in NORMALIZERS:
        envs = FACES[face]() if options is None else VecNormalize(FACES[face](), **options)
        if frames > 1 and options and kind in (SAC, DQN):
            envs = VecNormalize(VecFrameStack(FACES[face](), frames), **options)  # As they need.
        elif frames > 1:
            envs = VecFrameStack(envs, frames)
        model = new(kind, envs, seed=0).learn(12 * envs.num_envs)
        assert saw_normalized(model) == bool(options and options["norm_obs"]), options


def test_an_off_policy_model_takes_no_statistics_but_its_own():
    raw, one, other = (
        new(SAC, envs).learn(9)
        for envs in (make(), *(VecNormalize(DummyVecEnv([make])) for _ in "12"))
    )
    for name, model in {"raw": raw, "one": one, "other": other}.items():
        model.save(f"{name}.zip")
    one.env.save("vec_normalize.pkl")
    right = by_hand(lambda x: raw.predict(x, deterministic=True)[0])
    for policy in raw, "raw.zip", SAC.load("raw.zip", make()):
        np.testing.assert_allclose(scored(policy, config=CONFIG), right)
    np.testing.assert_allclose(scored("one.zip", config=CONFIG), scored(one))
    with pytest.raises(ValueError, match=r"not saved with.*other_vecnormalize\.pkl"):
        scored("other.zip", config=CONFIG)
    other.env.save("other_vecnormalize.pkl")
    np.testing.assert_allclose(scored("other.zip", config=CONFIG), scored(other))


@pytest.mark.parametrize(
    ("kind", "keywords", "period"), [(PPO, {}, 8), (SAC, {}, 1), (PPO, {"sde_sample_freq": 3}, 3)]
)
def test_state_dependent_noise_is_drawn_from_the_seed_as_often_as_in_training(
    kind, keywords, period
):
    model, slots = new(kind, make(), use_sde=True, **keywords), iter(range(99))

    def act(observation):
        if next(slots) % period == 0:
            model.policy.reset_noise(1)
        return model.predict(observation)[0]

    np.testing.assert_allclose(scored(Trained(model, deterministic=False)), by_hand(act))


@pytest.mark.parametrize("kind", [PPO, DQN])
def test_samples_repeat_while_other_threads_use_the_global_generators(kind):
    model, done = new(kind, agents()), threading.Event()
    model.exploration_rate = 0.5
    policy = Trained(model, deterministic=False)
    alone = scored(policy)

    def meddle():
        while not done.wait(1e-4):
            torch.rand(1), np.random.rand()  # noqa: NPY002

    with ThreadPoolExecutor(3) as pool:
        pool.submit(meddle)
        try:
            together = list(pool.map(scored, [policy] * 2))
        finally:
            done.set()
    assert alone.any()
    np.testing.assert_array_equal(together, [alone] * 2)


def through_supersuit(env, copies=2, **keywords):
    flat = supersuit.pettingzoo_env_to_vec_env_v1(env)
    return supersuit.concat_vec_envs_v1(flat, copies, base_class="stable_baselines3", **keywords)


@pytest.mark.parametrize("wrap", [lambda env: env, supersuit.pad_observations_v0])
def test_a_supersuit_model_brings_its_task(wrap):
    model = new(PPO, through_supersuit(wrap(parallel_env(config=CONFIG))))
    results = run(Trained(model, deterministic=False))
    assert results.config == CONFIG
    right = by_hand(per_ue(lambda rows: model.predict(rows)[0]))
    np.testing.assert_allclose(results.throughputs("m")[0, 0], right)


def test_supersuits_copies_play_different_networks():
    env = parallel_env(config=CONFIG)
    env.reset(seed=SEED)
    envs = through_supersuit(env, 3)
    envs.reset()
    assert len({copy.par_env.state().tobytes() for copy in envs.venv.vec_envs}) == 3


def test_supersuit_wrappers_that_matter_are_refused_with_a_line_that_works():
    delayed = supersuit.delay_observations_v0(parallel_env(config=CONFIG), 1)
    stack = supersuit.frame_stack_v1(parallel_env(config=CONFIG), 2)
    for env in delayed, stack:
        model = new(PPO, through_supersuit(env))
        with pytest.raises(ValueError, match=r"PettingZoo wrappers.*wrap=.*PerUePolicy"):
            scored(model)
    rows, rates = stack.reset(seed=SEED)[0], []
    torch.manual_seed(policy_seed(SEED))
    while stack.agents:
        actions = model.predict(np.array(list(rows.values())))[0]
        rows, *_, infos = stack.step(dict(zip(rows, actions, strict=True)))
        rates.append([info["service_rates"] for info in infos.values()])
    policy = Trained(model, wrap=lambda envs: VecFrameStack(envs, 2), deterministic=False)
    np.testing.assert_allclose(scored(policy), np.mean(rates, axis=0))
    model.save("m.zip")
    with pytest.raises(ValueError, match=r"VecFrameStack\(envs, 2\)"):
        scored("m.zip", config=CONFIG)


@pytest.mark.skipif(sys.platform != "linux" or sys.version_info >= (3, 14), reason="needs a fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_supersuits_processes_hide_the_task_and_that_is_said():
    with closing(through_supersuit(parallel_env(config=CONFIG), num_cpus=2)) as envs:
        model = new(PPO, envs)
        with pytest.raises(ValueError, match="env= must name"):
            scored(model)
        assert "not tell its task" in notes(Trained(model, wrap=lambda env: env), config=CONFIG)


def test_another_predict_is_refused_with_a_function_that_works():
    class Regressor:
        def fit(self): ...

        def predict(self, batch, **options):
            return np.ones((len(batch), 6))

    model = Regressor()
    with pytest.raises(ValueError, match=r"lambda obs: model\.predict\(obs\[None\]\)\[0\]"):
        scored(model, config=CONFIG)
    right = by_hand(lambda _: np.ones(6))
    np.testing.assert_allclose(
        scored(lambda obs: model.predict(obs[None])[0], config=CONFIG), right
    )


@pytest.mark.parametrize("face", [make, agents])
def test_a_zip_that_was_trained_with_other_controls_is_noted(face):
    rate, power = ({"controls": ("schedule", name)} for name in ("rate", "power"))
    new(PPO, face()).save("plain.zip")
    (model := new(PPO, face(**power))).save("power.zip")
    assert "controls" not in notes("power.zip", config=CONFIG, **power)
    assert "'power'): its second action is taken as the rate" in notes(
        "power.zip", config=CONFIG, **rate
    )
    assert "leaves the rate alone" in notes("plain.zip", config=CONFIG, **rate)
    del model.action_space.controls  # As in the zips of release 0.2.0.
    model.save("old.zip")
    assert "names no controls" in notes("old.zip", config=CONFIG, **rate)


@pytest.mark.parametrize("face", [make, agents])
@pytest.mark.parametrize("task", ["CellFreeUL-Energy-v0", "CellFreeUL-Clusters-v0"])
def test_a_zip_runs_as_its_live_model_where_rus_or_links_are_controlled(task, face):
    busy = {"packet_bits": 500, "burst_slots": None}
    model = new(PPO, face(env=task, num_antennas=2, **busy))
    model.save("m.zip")
    live = run(Trained(model, deterministic=False))
    saved = run("m.zip:deterministic=false", config=live.config)
    assert live.throughputs("m").any()
    np.testing.assert_array_equal(saved.throughputs("m"), live.throughputs("m"))
    assert "controls" not in str(saved.cautions("m"))
