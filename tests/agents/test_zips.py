import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

from cellfree_gym import evaluate

pytestmark = pytest.mark.filterwarnings("ignore:.*pickle")
ZOO = "CellFreeUL-v0"


def train(config, frames=1, **options):
    envs = DummyVecEnv([lambda: gym.make("CellFreeUL-v0", config=config)])
    envs = VecNormalize(envs, **options) if options else envs
    envs = VecFrameStack(envs, frames) if frames > 1 else envs
    model = PPO("MlpPolicy", envs, n_steps=8, batch_size=8, policy_kwargs={"net_arch": []}, seed=0)
    torch.nn.init.normal_(model.learn(8).policy.action_net.weight, std=0.3)
    return model


def assert_scored_as_live(model, path, config):
    """tests/evaluation/test_trained.py holds live models to a loop by hand."""
    results = evaluate({"zip": path, "live": model}, [0], config=config, episode_slots=10)
    np.testing.assert_array_equal(results.throughputs("zip"), results.throughputs("live"))


@pytest.mark.parametrize(
    ("model_name", "statistics_name"),
    [
        (f"{ZOO}.zip", f"{ZOO}/vecnormalize.pkl"),
        ("best_model.zip", f"{ZOO}/vecnormalize.pkl"),
        ("ppo.zip", "vec_normalize.pkl"),
        ("rl_model_500_steps.zip", "rl_model_vecnormalize_500_steps.pkl"),
    ],
)
def test_the_statistics_are_found_beside_the_zip(tiny, tmp_path, model_name, statistics_name):
    model, path = train(tiny, norm_obs=True), tmp_path / model_name
    model.save(path)
    with pytest.raises(ValueError, match=r"\.zip: it was trained under VecNormalize"):
        evaluate([str(path)], [0], config=tiny)
    (tmp_path / statistics_name).parent.mkdir(exist_ok=True)
    model.get_vec_normalize_env().save(tmp_path / statistics_name)
    assert_scored_as_live(model, path, tiny)
    (tmp_path / statistics_name).write_bytes(b"cut")
    with pytest.raises(ValueError, match=r"\.pkl: damaged"):
        evaluate([str(path)], [0], config=tiny)


def test_a_zip_that_needs_no_statistics_takes_none(tiny, tmp_path):
    rewards_only = train(tiny, norm_obs=False)
    rewards_only.save(tmp_path / "rewards.zip")
    assert_scored_as_live(rewards_only, tmp_path / "rewards.zip", tiny)
    train(tiny, norm_obs=True).get_vec_normalize_env().save(tmp_path / "vecnormalize.pkl")
    (plain := train(tiny)).save(tmp_path / "plain.zip")
    assert_scored_as_live(plain, tmp_path / "plain.zip", tiny)
    spec = f"{tmp_path / 'plain.zip'}:deterministic=false"
    results = evaluate({"m": spec}, [0], config=tiny, episode_slots=2)
    assert results.parameters("m") == [[{"actions": "sampled"}]]


@pytest.mark.parametrize("options", [{}, {"norm_obs": True}])
def test_rl_zoos_settings_are_followed_or_refused(tiny, tmp_path, options):
    model, settings = train(tiny, frames=3, **options), tmp_path / ZOO / "config.yml"
    model.save(tmp_path / "best_model.zip")
    settings.parent.mkdir()
    head = "!!python/object/apply:collections.OrderedDict\n- - - batch_size\n    - 8\n"
    settings.write_text(f"{head}  - - frame_stack\n    - 3\n")
    if options:
        model.get_vec_normalize_env().save(tmp_path / ZOO / "vecnormalize.pkl")
    assert_scored_as_live(model, tmp_path / "best_model.zip", tiny)
    settings.write_text(f"{head}  - - env_wrapper\n    - - my.Wrapper\n")
    with pytest.raises(ValueError, match=r"env_wrapper.*Trained\(model, wrap="):
        evaluate({"m": tmp_path / "best_model.zip"}, [0], config=tiny)
