"""Each figure is held to the loop that a user would write, on the envs of the libraries."""

import copy
import io
import sys
import threading
from contextlib import closing, nullcontext

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecEnvWrapper,
    VecFrameStack,
    VecMonitor,
    VecNormalize,
)

from cellfree_baselines import PFS, RoundRobin
from cellfree_gym import Config, ObservationView, Trained, evaluate
from cellfree_gym.base.seeds import policy_seed
from cellfree_gym.envs.per_ue import PerUeVectorEnv
from cellfree_gym.physics import Uplink
from cellfree_gym.sb3 import CellFreeVecEnv, PerUeVecEnv

CONFIG = Config(num_ues=6, num_rus=2, max_active=3, episode_slots=12, warmup_slots=20)
SEED = 5


class Recorder(gym.Wrapper):
    """Beneath all other wrappers, where the service rates are still true."""

    def step(self, action):
        outcome = self.env.step(action)
        self.rates.append(outcome[4]["service_rates"])
        return outcome


def make(**fields):
    return gym.make("CellFreeUL-v0", config=CONFIG, **fields)


def by_hand(wrap, act):
    recorder = Recorder(make())
    recorder.rates, env, ended = [], wrap(recorder), False
    torch.manual_seed(policy_seed(SEED))
    if isinstance(env, gym.Env):
        observation, _ = env.reset(seed=SEED)
        while not ended:
            observation, _, _, ended, _ = env.step(act(observation))
    else:
        env.seed(SEED)
        observation = env.reset()
        while not ended:
            observation, _, (ended,), _ = env.step(act(observation))
    assert np.any(recorder.rates)
    return np.mean(recorder.rates, axis=0)


def scored(policy, **arguments):
    return evaluate({"m": policy}, [SEED], progress=False, **arguments).throughputs("m")[0, 0]


def ppo(env, policy="MlpPolicy"):
    """With weights so large that the actions depend on all that it sees."""
    model = PPO(policy, env, n_steps=8, batch_size=8, n_epochs=1, policy_kwargs={"net_arch": []})
    model.set_random_seed(0)
    model.learn(8)
    torch.nn.init.normal_(model.policy.action_net.weight, std=0.3)
    return model


def greedily(model):
    return lambda observation: model.predict(observation, deterministic=True)[0]


def reloaded(model):
    model.save(file := io.BytesIO())
    return type(model).load(io.BytesIO(file.getvalue()))


class Repeat(gym.Wrapper):
    def step(self, action):
        self.env.step(action)
        return *self.env.step(action)[:4], {"service_rates": np.full(6, 99.0)}


class Doubled(gym.RewardWrapper):
    def reward(self, reward):
        return 2 * reward


def peeking(env):
    """Its function holds the env and the simulator that it was made with."""
    simulator = env.unwrapped.simulator
    return wrappers.TransformObservation(
        env,
        lambda _: np.float32([simulator.slots % 3, *env.unwrapped.simulator.observation()[:5]]),
        gym.spaces.Box(-np.inf, np.inf, (6,)),
    )


def pick_one(env):
    return wrappers.TransformAction(env, lambda ue: np.eye(6)[ue], gym.spaces.Discrete(6))


WRAPS = {
    "none": lambda env: env,
    "rescaled actions": lambda env: wrappers.RescaleAction(env, np.float32(0), np.float32(1)),
    "frame stack": lambda env: wrappers.FrameStackObservation(env, 3),
    "several": lambda env: pick_one(Monitor(wrappers.DelayObservation(Repeat(env), 1))),
    "closure": peeking,
    "time": wrappers.TimeAwareObservation,
}


@pytest.mark.parametrize("wrap", WRAPS.values(), ids=WRAPS)
def test_any_wrappers_give_the_hand_loops_figure(wrap):
    model = ppo(wrap(make()))
    right = by_hand(wrap, greedily(model))
    np.testing.assert_allclose(scored(model), right)
    np.testing.assert_allclose(scored(Trained(reloaded(model), wrap=wrap), config=CONFIG), right)
    np.testing.assert_allclose(scored(greedily(model), env=lambda: wrap(make())), right)
    np.testing.assert_allclose(scored(model, env=lambda: wrap(make())), right)


def test_gymnasiums_statistics_are_the_trainings_and_frozen():
    env = wrappers.NormalizeObservation(make())
    model = ppo(env)
    statistics = copy.deepcopy(env.obs_rms)

    def restored(env, frozen=False):
        env = wrappers.NormalizeObservation(env)
        env.obs_rms, env.update_running_mean = copy.deepcopy(statistics), not frozen
        return env

    right = by_hand(lambda env: restored(env, frozen=True), greedily(model))
    assert not np.allclose(by_hand(restored, greedily(model)), right)
    actor = greedily(reloaded(model))
    for policy in (
        model,
        Trained(model, wrap=wrappers.NormalizeObservation),
        Trained(actor, wrap=restored),
        Trained(actor, wrap=env),
    ):
        np.testing.assert_allclose(scored(policy, config=CONFIG), right)
    assert (env.update_running_mean, env.obs_rms.count) == (True, statistics.count)
    with pytest.raises(ValueError, match=r"NormalizeObservation is new.*wrap=training_env"):
        scored(Trained(actor, wrap=wrappers.NormalizeObservation), config=CONFIG)


def as_dict(env):
    space = gym.spaces.Dict(a=env.observation_space, b=gym.spaces.Box(0, 1e3, (2,)))
    return wrappers.TransformObservation(env, lambda x: {"a": x, "b": x[:2]}, space)


@pytest.mark.parametrize(
    ("inner", "policy", "order"),
    [
        (WRAPS["none"], "MlpPolicy", None),
        (WRAPS["frame stack"], "MlpPolicy", "first"),
        (as_dict, "MultiInputPolicy", None),
    ],
)
def test_sb3s_wrappers_give_the_hand_loops_figure(inner, policy, order, tmp_path):
    normalizer = VecNormalize(DummyVecEnv([lambda: inner(make())] * 2), clip_obs=2)
    model = ppo(VecMonitor(VecFrameStack(normalizer, 2, order)), policy)
    normalizer.save(tmp_path / "n.pkl")

    def wrap(env, frozen=False):
        envs = VecNormalize.load(tmp_path / "n.pkl", DummyVecEnv([lambda: inner(env)]))
        envs.training = not frozen
        return VecFrameStack(envs, 2, order)

    right = by_hand(lambda env: wrap(env, frozen=True), greedily(model))
    np.testing.assert_allclose(scored(model), right)
    np.testing.assert_allclose(scored(Trained(model, wrap=inner)), right)
    np.testing.assert_allclose(scored(Trained(reloaded(model), wrap=wrap), config=CONFIG), right)
    with pytest.raises(ValueError, match="trained under VecNormalize"):
        scored(reloaded(model), config=CONFIG)


def test_a_vector_env_of_gymnasium_may_be_the_wrapper():
    def wrap(env):
        envs = gym.vector.SyncVectorEnv([lambda: env])
        return wrappers.vector.TransformAction(envs, lambda actions: -actions)

    scores = np.float32([1, -1, 1, -1, 1, -1])
    right = by_hand(WRAPS["none"], lambda _: -scores)
    np.testing.assert_allclose(scored(Trained(lambda _: scores, wrap=wrap), config=CONFIG), right)


def test_workers_give_the_same_and_a_changed_weight_is_seen(tmp_path, assert_same, recwarn):
    model = ppo(VecNormalize(DummyVecEnv([lambda: peeking(make())])))
    policies = {"m": Trained(model, deterministic=False)}
    here = evaluate(policies, range(2), out=tmp_path)
    assert_same(here, evaluate(policies, range(2), jobs=2))
    assert not [warning for warning in recwarn if "pickled" in str(warning.message)]
    model.predict(np.ones(6))
    assert evaluate(policies, range(2), out=tmp_path) == here
    with torch.no_grad():
        model.policy.action_net.bias[0] += 1e-6
    with pytest.raises(ValueError, match="policy 'm' has changed"):
        evaluate(policies, range(2), out=tmp_path)


def test_sampled_actions_are_the_hand_loops_and_the_better_way_is_named():
    model = ppo(make())
    torch.nn.init.zeros_(model.policy.action_net.weight)
    model.policy.action_net.bias.data[:] = torch.tensor([0.1, -0.1, -0.1, -0.1, -0.1, -0.1])
    results = evaluate({"mean": model, "drawn": Trained(model, deterministic=False)}, [SEED])
    right = by_hand(WRAPS["none"], lambda observation: model.predict(observation)[0])
    np.testing.assert_allclose(results.throughputs("drawn")[0, 0], right)
    text = " ".join(str(results).split())
    assert "mean: actions=deterministic - drawn: actions=sampled" in text
    assert (
        f"mean: with sampled actions its objective is {results.estimate('drawn').mean:.3g}" in text
    )
    assert results.cautions("drawn") == [[[]]]


def test_dqn_explores_when_it_samples():
    model = DQN("MlpPolicy", pick_one(make()), buffer_size=10, policy_kwargs={"net_arch": []})
    model.exploration_rate = 0.5
    np.random.seed(policy_seed(SEED))  # noqa: NPY002
    model.action_space.seed(policy_seed(SEED))
    right = by_hand(pick_one, lambda observation: model.predict(observation)[0])
    np.testing.assert_allclose(scored(Trained(model, deterministic=False)), right)


def test_a_live_model_brings_its_config():
    model = ppo(CellFreeVecEnv(1, CONFIG, objective="max_min"))
    results = evaluate({"m": model, "hfs": "hfs"}, [SEED], episode_slots=5)
    assert results.config == CONFIG.replace(objective="max_min", episode_slots=5)
    elsewhere = evaluate({"m": model}, [SEED], config=CONFIG)
    assert "it was trained with objective='max_min'." in elsewhere.cautions("m")[0][0]
    with pytest.raises(ValueError, match=r"trained with num_ues=6.*do not fit num_ues=9"):
        scored(model, num_ues=9)
    with pytest.raises(ValueError, match=r"different tasks, one with max_active=2.*config="):
        evaluate({"m": model, "other": ppo(make(max_active=2))}, [SEED])


def test_a_live_model_brings_its_physics():
    class Own(Uplink):
        def local_combiner(self, estimate, unknown_power):
            return estimate

    model = ppo(make(physics=Own(), warmup_slots=2, episode_slots=2))
    assert evaluate({"m": model}, [SEED]).physics.startswith("Own")
    assert "other physics" in evaluate({"m": model}, [SEED], config=CONFIG).cautions("m")[0][0][0]


@pytest.mark.skipif(sys.platform != "linux", reason="only a fork is quick")
def test_envs_in_other_processes_give_their_config_or_are_refused():
    model = ppo(make())
    for wrap, outcome in (
        (lambda env: Doubled(wrappers.NormalizeReward(Monitor(env))), nullcontext()),
        (Repeat, pytest.raises(ValueError, match="Repeat")),
    ):
        with closing(SubprocVecEnv([lambda wrap=wrap: wrap(make())], "fork")) as model.env, outcome:
            assert evaluate({"m": model}, [SEED]).config == CONFIG
    assert scored(model, config=CONFIG).shape == (6,)
    envs = gym.vector.AsyncVectorEnv([lambda: Repeat(make())], context="fork")
    with closing(envs), pytest.raises(ValueError, match=r"\(Repeat\) are in other processes"):
        scored(Trained(greedily(model), wrap=envs))


@pytest.mark.parametrize(
    ("wrap", "cause"),
    [
        (WRAPS["rescaled actions"], "its actions are Box"),
        (WRAPS["frame stack"], r"observations of shape \(3, 222\)"),
        (wrappers.NormalizeObservation, "other bounds"),
    ],
)
def test_a_saved_model_without_its_wrappers_is_refused_with_the_line_to_write(wrap, cause):
    with pytest.raises(ValueError, match=rf"{cause}.*Trained\(model, wrap="):
        scored(reloaded(ppo(wrap(make()))), config=CONFIG)


def test_a_model_of_another_library_may_state_loose_bounds():
    class Own:
        observation_space = gym.spaces.Box(-np.inf, np.inf, make().observation_space.shape)

        def predict(self, observation, deterministic):
            return np.ones(6), None

    right = by_hand(WRAPS["none"], lambda _: np.ones(6))
    np.testing.assert_allclose(scored(Own(), config=CONFIG), right)


def test_wrappers_that_cannot_be_copied_are_refused_with_the_line_to_write():
    class Own(VecEnvWrapper):
        def reset(self):
            return -self.venv.reset()

        def step_wait(self):
            observations, *rest = self.venv.step_wait()
            return -observations, *rest

    def wrap(env):
        return Own(DummyVecEnv([lambda: env]))

    locked = Repeat(make())
    locked.lock = threading.Lock()
    model = ppo(wrap(make()))
    for refused in model, ppo(locked):
        with pytest.raises(ValueError, match=r"(Own|Repeat).*Trained\(model, wrap="):
            scored(refused)
    right = by_hand(wrap, greedily(model))
    np.testing.assert_allclose(scored(Trained(model, wrap=wrap)), right)


def test_a_wrapper_of_the_reward_needs_no_copy():
    env = Doubled(make())
    env.lock = threading.Lock()
    model = ppo(env)
    np.testing.assert_allclose(scored(model), by_hand(WRAPS["none"], greedily(model)))


@pytest.mark.parametrize("fault", ["changes the config", "replaces the env"])
def test_a_curriculum_is_refused_with_a_line_that_works(fault):
    class Curriculum(gym.Wrapper):
        def reset(self, **keywords):
            if fault == "replaces the env":
                self.env = make(max_active=2)
            self.unwrapped.config = CONFIG.replace(max_active=2)
            return self.env.reset(**keywords)

    model = ppo(Curriculum(make()))
    with pytest.raises(ValueError, match=f"{fault}.*wrap=lambda env: env"):
        scored(model, config=CONFIG)
    without = scored(Trained(model, wrap=lambda env: env), config=CONFIG)
    np.testing.assert_allclose(without, by_hand(WRAPS["none"], greedily(model)))


def test_schedulers_meet_the_wrappers_that_keep_the_spaces():
    def muted(env):
        return wrappers.TransformAction(env, lambda scores: scores * (np.arange(6) > 0), None)

    policy = RoundRobin()
    policy.reset(CONFIG, SEED)
    results = evaluate(["round-robin"], [SEED], env=lambda: WRAPS["frame stack"](muted(make())))
    np.testing.assert_allclose(results.throughputs("round-robin")[0, 0], by_hand(muted, policy.act))
    assert results.parameters("round-robin") == [[{"wrappers": "TransformAction"}]]


def test_a_wrapped_scheduler_keeps_its_parameters_and_cautions():
    class Wary(PFS):
        def cautions(self):
            return "mind me."

    results = evaluate({"m": Trained(Wary(v=3, a_max=2), wrap=Repeat)}, [SEED], config=CONFIG)
    assert results.parameters("m") == [[{"v": 3, "a_max": 2, "wrappers": "Repeat"}]]
    assert results.cautions("m") == [[["mind me."]]]


def test_misuse_is_refused_with_the_cure():
    with pytest.raises(ValueError, match=r"not 'model\.zip': load it first"):
        Trained("model.zip", deterministic=False)
    with pytest.raises(ValueError, match=r"^a config with another num_ues.*function of env="):
        scored("pfs", env=lambda: Repeat(make()), num_ues=9)


def test_env_names_the_task_and_fields_override_it():
    small = evaluate(["random"], [0], env="CellFreeUL-Small-v0", episode_slots=9)
    made = evaluate(["random"], [0], env=lambda: gym.make("CellFreeUL-Small-v0"), episode_slots=9)
    limited = evaluate(
        ["random"], [0], env=lambda: wrappers.TimeLimit(gym.make("CellFreeUL-Small-v0"), 9)
    )
    assert (small.config.num_ues, small.config.episode_slots) == (6, 9)
    for other in made, limited:
        assert other.config == small.config
        np.testing.assert_array_equal(other.throughputs("random"), small.throughputs("random"))


def test_a_wrapper_cannot_change_the_network_and_an_early_end_is_noted():
    class Forgetful(gym.Wrapper):
        def reset(self, *, seed=None, options=None):
            return self.env.reset()

    policies = {
        "plain": RoundRobin(),
        "forgetful": Trained(RoundRobin(), wrap=Forgetful),
        "short": Trained(RoundRobin(), wrap=lambda env: wrappers.TimeLimit(env, 4)),
    }
    results = evaluate(policies, [SEED], config=CONFIG)
    np.testing.assert_array_equal(results.throughputs("forgetful"), results.throughputs("plain"))
    assert results.cautions("short") == [[["a wrapper ended its episode after 4 slots."]]]


def agents_by_hand(wrap, act):
    envs = wrap(PerUeVectorEnv(1, config=CONFIG))
    rows, rates = envs.reset(seed=SEED)[0], []
    for _ in range(CONFIG.episode_slots):
        rows, *_, info = envs.step(act(rows))
        rates.append(info["service_rates"])
    assert np.any(rates)
    return np.mean(rates, axis=0)


def test_per_ue_models_and_functions_play_as_in_their_env():
    model = ppo(PerUeVecEnv(1, config=CONFIG))
    right = agents_by_hand(WRAPS["none"], greedily(model))
    np.testing.assert_allclose(scored(model), right)
    np.testing.assert_allclose(scored(reloaded(model), config=CONFIG), right)
    np.testing.assert_allclose(scored(Trained(greedily(model), wrap=model.env)), right)
    assert scored(model, num_ues=9).shape == (9,)

    envs = wrappers.vector.NormalizeObservation(PerUeVectorEnv(1, config=CONFIG))
    envs.reset(seed=0)
    for _ in range(5):
        envs.step(np.ones(6, dtype=int))
    envs.update_running_mean = False
    right = agents_by_hand(lambda _: envs, greedily(model))
    np.testing.assert_allclose(scored(Trained(greedily(model), wrap=envs)), right)


def test_a_per_ue_model_keeps_sb3s_wrappers(tmp_path):
    normalizer = VecNormalize(PerUeVecEnv(2, config=CONFIG))
    model = ppo(VecFrameStack(normalizer, 2))
    normalizer.save(tmp_path / "n.pkl")

    def wrap(envs):
        return VecFrameStack(VecNormalize.load(tmp_path / "n.pkl", envs), 2)

    envs, rates = wrap(PerUeVecEnv(1, config=CONFIG, episode_slots=99)), []
    envs.venv.training = False
    envs.seed(SEED)
    rows = envs.reset()
    for _ in range(CONFIG.episode_slots):
        rows = envs.step(greedily(model)(rows))[0]
        seen = envs.get_attr("simulator", 0)[0].observation()
        rates.append(ObservationView(seen, CONFIG).service_rate)
    assert np.any(rates)
    for policy in model, Trained(reloaded(model), wrap=wrap):
        np.testing.assert_allclose(scored(policy, config=CONFIG), np.mean(rates, axis=0), 1e-5)
    with pytest.raises(ValueError, match="trained under VecNormalize"):
        scored(reloaded(model), config=CONFIG)


def test_a_per_ue_zip_does_not_take_one_control_for_another():
    model = reloaded(ppo(PerUeVecEnv(1, config=CONFIG, controls=("schedule", "rate"))))
    with pytest.raises(ValueError, match="this task has controls="):
        scored(model, config=CONFIG)
    results = evaluate({"m": model}, [SEED], config=CONFIG, controls=("schedule", "power"))
    assert "taken as the power" in str(results.cautions("m"))
