"""Opens a Stable-Baselines3 zip, with what RL Zoo or SB3's own examples saved beside it."""

import base64
import json
import pickle
import re
import warnings
import zipfile
from importlib import import_module
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from cellfree_agents.extras import require_train_extra
from cellfree_gym import Trained
from cellfree_gym.evaluation.trained import saw_normalized

_MAX_DESCRIPTION_BYTES = 256 * 2**20
_LIBRARIES = {
    "stable_baselines3": "stable-baselines3",
    "sb3_contrib": "sb3-contrib",
    "sbx": "sbx-rl",
}
"""Their packages, and the names under which pip knows them."""
_FOLDERS = {"maskable": "maskableppo", "recurrent": "recurrentppo"}
"""The algorithms whose networks do not lie in a folder of their own name."""
_GENERAL_NAMES = ("vecnormalize.pkl", "vec_normalize.pkl")
_ZOO_FOLDER = "*CellFree[UD]L*"
"""RL Zoo keeps a run's settings and statistics in a folder that has the env's id."""


def load_zip(path: Path) -> Any:
    """The model alone, of Stable-Baselines3, sb3-contrib or SBX."""
    require_train_extra(f"{path}, a Stable-Baselines3 model,")
    warnings.warn(
        f"{path} holds pickles, which can run any code when loaded: use only zips that you trust",
        stacklevel=3,
    )
    try:
        with zipfile.ZipFile(path) as archive, archive.open("data") as member:
            attributes = json.loads(member.read(_MAX_DESCRIPTION_BYTES))
        return _algorithm(attributes).load(path, device="cpu")
    except Exception as error:  # Unpickling can raise anything.
        package = error.name if isinstance(error, ModuleNotFoundError) else None
        if library := _LIBRARIES.get((package or "").partition(".")[0]):
            raise ValueError(f"{path} is a model of {library}: pip install {library}") from error
        raise ValueError(
            f"{path}: Stable-Baselines3 cannot load it ({type(error).__name__}: {error!s:.200}). "
            "Load it yourself, and pass the model to cellfree_gym.evaluate"
        ) from error


def _algorithm(attributes: dict[str, Any]) -> Any:
    """The class that opens a zip, which names only its network's class. TD3 also opens DDPG."""
    network = pickle.loads(base64.b64decode(attributes["policy_class"][":serialized:"]))
    for kind in network.__mro__:
        package, *folders = kind.__module__.split(".")
        if package in _LIBRARIES:
            library, names = import_module(package), [_FOLDERS.get(f, f) for f in folders]
            for name in library.__all__:
                if name.lower() in names:
                    return getattr(library, name)
    if "cg_max_steps" in attributes:  # These three share one network.
        return import_module("sb3_contrib").TRPO
    return getattr(
        import_module("stable_baselines3"), "PPO" if "clip_range" in attributes else "A2C"
    )


def with_its_wrappers(model: Any, path: Path) -> Any:
    """The model of the zip at `path`, as a `Trained` if the files beside it describe wrappers."""
    from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack

    frames = _zoo_frames(path)
    file = None if saw_normalized(model) is False else _normalizer_file(path)
    if file is None and frames == 1:
        return model
    space = model.observation_space
    normalizer = None if file is None else _load_normalizer(file)
    if normalizer is not None:
        if file in _shared_files(path) and not _ended_together(model, normalizer):
            raise ValueError(
                f"{file} was not saved with {path}, and may belong to another zip in its folder. "
                f"Name this model's statistics {path.stem}_vecnormalize.pkl"
            )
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
    stem = path.stem
    names = [
        re.sub(r"(_\d+_steps)?$", r"_vecnormalize\1", stem, count=1) + ".pkl",  # CheckpointCallback
        *(f"{stem}{joint}{name}" for joint in "_/" for name in _GENERAL_NAMES),
        *_GENERAL_NAMES,
    ]
    files = [path.parent / name for name in names]
    files += sorted(path.parent.glob(f"{_ZOO_FOLDER}/vecnormalize.pkl"))
    return next((file for file in files if file.is_file()), None)


def _shared_files(path: Path) -> list[Path]:
    """The statistics that another zip could claim. A `best_model` counts as of the same run."""
    stems = {file.stem for file in path.parent.glob("*.zip")} | {path.stem}
    return [path.parent / name for name in _GENERAL_NAMES if len(stems - {"best_model"}) > 1]


def _ended_together(model: Any, normalizer: Any) -> bool:
    """Whether the normaliser's last observation is the model's, or else its last frame."""
    ours, theirs = model._last_obs, normalizer.normalize_obs(normalizer.old_obs)
    if isinstance(ours, dict) and isinstance(theirs, dict):
        ours, theirs = (
            np.concatenate([x[k] for k in sorted(x)], axis=None) for x in (ours, theirs)
        )
    return ours is not None and bool(np.isin(theirs, ours).all())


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
