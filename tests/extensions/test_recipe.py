"""The extension of docs/architecture.md works as it is written there."""

import importlib
import re
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from cellfree_gym import Config, EpisodeMetrics
from cellfree_gym.interface.extension import EXTENSIONS

PAGE = Path(__file__).parents[2] / "docs/architecture.md"


@pytest.fixture
def battery(workspace, monkeypatch):
    """The module, with its field at 2 and its line in the list."""
    (source,) = re.findall(r"^```py\n(.*?)^```", PAGE.read_text("utf-8"), re.DOTALL | re.MULTILINE)
    (workspace / "battery.py").write_text(source, "utf-8")
    monkeypatch.syspath_prepend(workspace)
    module = importlib.import_module("battery")
    monkeypatch.setattr(Config, "battery_slots", 2, raising=False)
    EXTENSIONS.append(module.Battery)
    yield module
    EXTENSIONS.remove(module.Battery)


def test_the_battery_by_hand(battery):
    for backend in ("numba", "numpy"):
        fields = {"max_active": 6, "episode_slots": 6, "warmup_slots": 1, "backend": backend}
        env = EpisodeMetrics(gym.make("CellFreeUL-Small-v0", **fields))
        env.reset(seed=0)
        observations, _, _, _, infos = zip(*(env.step(np.ones(6)) for _ in range(6)), strict=True)
        charges = [1.5, 1, 0.5, 1, 0.5, 1]
        assert [info["active"][0] for info in infos] == [1, 1, 1, 0, 1, 0]
        shown = battery.BatteryView(observations, env.unwrapped.config).battery
        np.testing.assert_array_equal(2 * shown[:, 0], charges)
        assert infos[-1]["mean_charge"] == pytest.approx(np.mean(charges))
