"""Opens what `cellfree-gym train` or Stable-Baselines3 saved, for `compare` and `render`."""

import warnings
import zipfile
from pathlib import Path
from typing import Any

from cellfree_agents import weights
from cellfree_agents.graph.scheduler import GraphScheduler
from cellfree_agents.per_ue import PerUeScheduler
from cellfree_agents.ppo.scheduler import PPOScheduler
from cellfree_agents.search import Dispatcher, Planner, Tracker
from cellfree_agents.zips import load_zip, with_its_wrappers
from cellfree_gym import Policy
from cellfree_gym.jobs.store import read_document

RUN_NAME, RUN_FORMAT = "training.json", "cellfree-gym-training"
MODEL_NAME = "model.zip"
"""In the folder of a stock SB3 run."""


def load_model(path: Path) -> Any:
    """The scheduler or SB3 model in a training folder, a weights file or an SB3 zip.

    Returns None for any other path. An SB3 zip holds pickles, so loading it can run any code.
    Weights files cannot.
    """
    if path.is_dir():
        return _load_folder(path)
    members = _members(path)
    if weights.HEADER in members or path.suffix.lower() == ".npz":
        return scheduler_for(weights.load_weights(path))
    if {"policy.pth", "_stable_baselines3_version"} & set(members):
        return with_its_wrappers(load_zip(path), path)
    if path.suffix.lower() == ".zip" and not members:
        raise ValueError(f"{path}: damaged, or not a zip archive")
    return None


def scheduler_for(trained: weights.Weights) -> Policy:
    if trained.agent == "per-ue":
        return PerUeScheduler(trained)
    if trained.agent == "ppo":
        return PPOScheduler(trained)
    if trained.agent == "planner":
        return Planner(trained)
    if trained.agent == "tracker":
        return Tracker(trained)
    if trained.agent == "dispatcher":
        return Dispatcher(trained)
    if trained.agent == "graph":
        return GraphScheduler(trained)
    raise ValueError(
        f"{trained.source}: weights of the unknown agent {trained.agent!r:.60}; "
        "a later release of cellfree-gym may know it"
    )


def _load_folder(folder: Path) -> Any:
    run = folder / RUN_NAME
    planned = read_document(run, RUN_FORMAT).get("steps") if run.exists() else None
    if (folder / weights.FILE_NAME).exists():
        trained = weights.load_weights(folder)
        model, steps = scheduler_for(trained), trained.recipe.steps
    elif (folder / MODEL_NAME).exists():
        model = load_zip(folder / MODEL_NAME)
        model, steps = with_its_wrappers(model, folder / MODEL_NAME), model.num_timesteps
    elif run.exists():
        raise ValueError(f"{folder}: its training has saved nothing yet; run it again to go on")
    else:
        return None
    if isinstance(planned, int) and steps < planned:
        warnings.warn(f"{folder} is unfinished: {steps:,} of {planned:,} steps", stacklevel=3)
    return model


def _members(path: Path) -> list[str]:
    if not path.is_file():
        return []
    with path.open("rb") as file:
        try:
            return zipfile.ZipFile(file).namelist()
        except Exception:  # zipfile raises many types on bad bytes.
            return []
