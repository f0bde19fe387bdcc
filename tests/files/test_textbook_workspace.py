"""The textbook's MATLAB workspace as a layout of the textbook's radio model."""

import re

import gymnasium as gym
import numpy as np
import pytest
from scipy.io import savemat

from cellfree_gym import Config, Layout, load_layout
from cellfree_gym.cli.options import build_config
from cellfree_gym.layout import DoubtWarning
from cellfree_gym.network.links import make_links
from cellfree_gym.network.plausibility import network_doubts
from cellfree_gym.physics import Textbook

pytestmark = pytest.mark.filterwarnings("error")

TASK = "CellFreeUL-Textbook-v0"
SPREAD = np.radians(15)


def correlation(azimuth, elevation, antennas):
    """(N, N, L, K) for unit gains, by Gauss-Hermite quadrature over both angles."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    along, up = (
        function(angle[..., None] + SPREAD * nodes)
        for function, angle in ((np.sin, azimuth), (np.cos, elevation))
    )
    lags = np.arange(antennas) - np.arange(antennas)[:, None]
    phases = np.pi * np.einsum("mn,lka,lkb->mnlkab", lags, along, up)
    return np.exp(1j * phases) @ weights @ weights / weights.sum() ** 2


@pytest.fixture(scope="module")
def book(workspace):
    """A workspace on 400 m × 400 m, with RUs 10 m above the UEs."""
    arrays, angles, distances = workspace(rus=6, ues=5, side=400)
    unit = correlation(angles, np.arcsin(10 / distances), 4)
    return arrays | {
        "R": 10 ** (arrays["gainOverNoisedB"] / 10) * unit,
        "distances": distances,
        **{"L": 6, "K": 5, "N": 4, "p": 100, "tau_p": 10, "tau_c": 200, "ASD_varphi": SPREAD},
    }


def test_the_episode_has_the_workspaces_correlation_matrices(tmp_path, book):
    seen = []

    class Watched(Textbook):
        def correlation(self, angles_rad, elevations_rad):
            seen.append(super().correlation(angles_rad, elevations_rad))
            return seen[-1]

    savemat(tmp_path / "w.mat", book)
    env = gym.make(TASK, layout=str(tmp_path / "w.mat"), physics=Watched(), warmup_slots=1)
    env.reset(seed=0)
    ours = 10 ** (env.unwrapped.layout.snr_db / 10) * np.moveaxis(seen[-1], (2, 3), (0, 1))
    np.testing.assert_allclose(ours, 100 * book["R"], rtol=1e-5)
    assert env.step(np.ones(env.action_space.shape))[-1]["active"].all()


@pytest.mark.parametrize(
    "changes", [{}, {"squareLength": 400}, {"squareLength": 400, "distanceVertical": 10}]
)
def test_heights_come_from_the_distances_or_their_vertical_part(load_arrays, book, changes):
    arrays = book | changes
    if "distanceVertical" in arrays:
        del arrays["distances"]
    config = Config(layout=load_arrays(arrays, tx_power_dbm=20))
    elevations = make_links(config.layout, config).elevations_rad
    np.testing.assert_allclose(elevations, np.arcsin(10 / book["distances"]))


def test_missing_heights_are_doubted_only_where_they_count(load_arrays, book):
    arrays = {name: book[name] for name in ("gainOverNoisedB", "APpositions", "UEpositions")}
    layout = load_arrays(arrays, tx_power_dbm=20, torus_side_m=400)
    assert network_doubts(Config(layout=layout)) == []
    with pytest.warns(DoubtWarning, match=r"elevation is 0.*distanceVertical"):
        gym.make(TASK, layout=layout)


def test_settings_that_differ_are_doubted_until_the_advice_is_followed(tmp_path, book):
    changes = {"R": book["R"][:1, :1], "p": 200, "tau_p": 5, "ASD_varphi": np.radians(10)}
    for n in (1, 2):
        savemat(tmp_path / f"w{n}.mat", book | changes)
    doubts = network_doubts(build_config(["tx_power_dbm=20"], None, tmp_path, TASK))
    advice = [re.search(r"--set (\S+)", doubt)[1] for doubt in doubts]
    config = build_config(advice, None, tmp_path, TASK)
    assert (config.num_antennas, config.pilot_length, config.tx_power_dbm) == (1, 5, 23.01)
    assert config.angular_std_rad == pytest.approx(np.radians(10), rel=1e-4)
    assert network_doubts(config) == []


def test_a_workspace_without_positions_is_refused_with_the_cure(tmp_path, book):
    savemat(tmp_path / "w.mat", {name: book[name] for name in ("gainOverNoisedB", "R")})
    with pytest.raises(ValueError, match="generateSetup can return APpositions"):
        load_layout(tmp_path / "w.mat", tx_power_dbm=20)


def test_an_snr_of_unknown_power_runs_on_a_task_that_sets_one(tmp_path):
    np.savez(tmp_path / "g.npz", snr_db=[[3.0, -2]], angles_rad=[[0.0, 1]])
    with pytest.raises(ValueError, match="set it to None"):
        gym.make(TASK, layout=str(tmp_path / "g.npz"))
    env = gym.make(TASK, layout=str(tmp_path / "g.npz"), tx_power_dbm=None)
    assert env.unwrapped.config.layout == Layout([[3, -2]], [[0, 1]])
