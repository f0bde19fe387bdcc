"""Opens a Stable-Baselines3 zip, with what RL Zoo or SB3's own examples saved beside it."""

import json
import pickle
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

import gymnasium as gym

from cellfree_agents.extras import require_train_extra
from cellfree_gym import Trained

_MAX_DESCRIPTION_BYTES = 256 * 2**20
_ALGORITHMS = {
    "clip_range": "PPO",
    "target_entropy": "SAC",
    "policy_delay": "TD3",
    "exploration_fraction": "DQN",
}
"""By an attribute that the others lack. A2C has none of its own, and TD3 also opens DDPG."""
_ZOO_FOLDER = "*CellFreeUL*"
"""RL Zoo keeps a run's settings and statistics in a folder that has the env's id."""


def load_zip(path: Path) -> Any:
    """The model alone."""
    require_train_extra(f"{path}, a Stable-Baselines3 model,")
    import stable_baselines3

    warnings.warn(
        f"{path} holds pickles, which can run any code when loaded: use only zips that you trust",
        stacklevel=3,
    )
    try:
        with zipfile.ZipFile(path) as archive, archive.open("data") as member:
            attributes = json.loads(member.read(_MAX_DESCRIPTION_BYTES))
        name = next((name for key, name in _ALGORITHMS.items() if key in attributes), "A2C")
        return getattr(stable_baselines3, name).load(path, device="cpu")
    except Exception as error:  # Unpickling can raise anything.
        raise ValueError(
            f"{path}: Stable-Baselines3 cannot load it ({type(error).__name__}: {error!s:.200}). "
            "Load it yourself, and pass the model to cellfree_gym.evaluate"
        ) from error


def with_its_wrappers(model: Any, path: Path) -> Any:
    """The model of the zip at `path`, as a `Trained` if the files beside it describe wrappers."""
    from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack

    frames = _zoo_frames(path)
    trained_on_raw = model.num_timesteps and model._last_original_obs is None
    file = None if trained_on_raw else _normalizer_file(path)
    if file is None and frames == 1:
        return model
    space = model.observation_space
    normalizer = None if file is None else _load_normalizer(file)
    if normalizer is not None:
        space = normalizer.observation_space
    elif isinstance(space, gym.spaces.Box):
        space = gym.spaces.Box(space.low[..., ::frames], space.high[..., ::frames])
    envs: Any = DummyVecEnv([lambda: _Spaces(space, model.action_space)])
    if normalizer is not None:
        normalizer.set_venv(envs)
        envs = normalizer
    envs = envs if frames == 1 else VecFrameStack(envs, frames)
    if envs.observation_space.shape != model.observation_space.shape:
        raise ValueError(
            f"{path} takes observations of shape {model.observation_space.shape}, but {file} gives "
            f"{envs.observation_space.shape}. If it was trained behind more wrappers, load it "
            "yourself, and evaluate cellfree_gym.Trained(model, wrap=lambda env: ...)"
        )
    return Trained(model, wrap=envs)


class _Spaces(gym.Env[Any, Any]):
    """Something for SB3's wrappers to stand on. It is never played."""

    def __init__(self, observations: gym.Space[Any], actions: gym.Space[Any]) -> None:
        self.observation_space, self.action_space = observations, actions


def _normalizer_file(path: Path) -> Path | None:
    """The first that exists, from those that name this zip to those of its whole folder."""
    stem, general = path.stem, ("vecnormalize.pkl", "vec_normalize.pkl")
    names = [
        re.sub(r"(_\d+_steps)?$", r"_vecnormalize\1", stem, count=1) + ".pkl",  # CheckpointCallback
        *(f"{stem}{joint}{name}" for joint in "_/" for name in general),
        *general,
    ]
    files = [path.parent / name for name in names]
    files += sorted(path.parent.glob(f"{_ZOO_FOLDER}/vecnormalize.pkl"))
    return next((file for file in files if file.is_file()), None)


def _load_normalizer(file: Path) -> Any:
    from stable_baselines3.common.vec_env import VecNormalize

    warnings.warn(f"the model's VecNormalize comes from {file}, also a pickle", stacklevel=4)
    try:
        normalizer = pickle.loads(file.read_bytes())
    except Exception as error:  # Unpickling can raise anything.
        raise ValueError(f"{file}: damaged ({type(error).__name__}: {error!s:.200})") from error
    if not issubclass(type(normalizer), VecNormalize):
        raise ValueError(f"{file} holds a {type(normalizer).__name__}, and no VecNormalize")
    return normalizer


def _zoo_frames(path: Path) -> int:
    """RL Zoo's `frame_stack`. Its config.yml is searched as text, since its tags name code."""
    for file in sorted(path.parent.glob(f"{_ZOO_FOLDER}/config.yml"))[:1]:
        pairs = re.findall(r"(\w+)(?::|\s*\n\s*-)\s+(?=(\S+))", file.read_text("utf-8", "replace"))
        settings = {name: value for name, value in pairs if value != "null"}
        if named := sorted(settings.keys() & {"env_wrapper", "vec_env_wrapper"}):
            raise ValueError(
                f"{path} was trained behind the {named[0]} in {file}. Load it yourself, and "
                "evaluate cellfree_gym.Trained(model, wrap=lambda env: ...)"
            )
        if re.fullmatch(r"[1-9]\d{0,3}", settings.get("frame_stack", "")):
            return int(settings["frame_stack"])
    return 1
