"""Many layouts: where they come from, which one a seed picks, and how they are stored."""

import json
import pickle

import gymnasium as gym
import numpy as np
import pytest

from cellfree_gym import Config, Layout, LayoutSet, Site, load_config, load_layout, save_layout
from cellfree_gym.config_files import config_from_dict, config_to_dict

pytestmark = pytest.mark.filterwarnings("error")

SNR = np.random.default_rng(0).normal(0, 8, (5, 2, 3))
ANGLES = np.random.default_rng(1).uniform(-3, 3, (5, 2, 3))
FIVE = LayoutSet(map(Layout, SNR, ANGLES))


def test_consecutive_seeds_play_each_layout_once_and_later_resets_go_on():
    env = gym.make("CellFreeUL-v0", layout=list(FIVE), warmup_slots=1)

    def played(seed):
        env.reset(seed=seed)
        return FIVE.layouts.index(env.unwrapped.layout)

    for start in (0, 2**63 + 3):
        assert sorted(played(seed) for seed in range(start, start + 5)) == list(range(5))
    first, again = ([played(seed) for seed in [7] + [None] * 30] for _ in range(2))
    assert first == again
    assert set(first) == set(range(5))


def test_a_few_seeds_are_spread_over_a_sorted_set():
    sites = LayoutSet(Site([[n, 0]]) for n in range(200))
    picked = [sites.pick(np.random.default_rng(seed)).ru_positions_m[0, 0] for seed in range(20)]
    assert {int(x) // 50 for x in picked} == {0, 1, 2, 3}


def test_a_picked_layout_alone_repeats_its_episode():
    def episode(layout):
        env = gym.make("CellFreeUL-v0", layout=layout, warmup_slots=20)
        env.reset(seed=3)
        return env.unwrapped.layout, [env.step(np.ones(3))[1] for _ in range(5)]

    picked, rewards = episode(FIVE)
    assert episode(picked) == (picked, rewards)


def test_a_folder_a_list_and_a_config_file(tmp_path):
    paths = [tmp_path / f"setup{n}.{'npz' if n % 2 else 'mat'}" for n in (1, 2, 9, 10, 11)]
    for layout, path in zip(FIVE, paths, strict=True):
        save_layout(layout, path)
    (tmp_path / "._setup1.npz").write_text("what macOS leaves behind")
    (tmp_path / "c.toml").write_text(f"layout = {[path.name for path in paths]}")
    assert load_layout(tmp_path) == load_layout(paths) == FIVE
    assert load_config(tmp_path / "c.toml").layout == Config(layout=str(tmp_path)).layout == FIVE
    save_layout(Layout([[-1]], [[0]]), tmp_path / "setup3.npz")
    with pytest.raises(ValueError, match=r"setup3\.npz: layout 2 is a Layout of 1 RUs.* one size"):
        load_layout(tmp_path)


@pytest.mark.parametrize("layouts", [[], [FIVE, Site([[0, 0]] * 2, [[1, 1]] * 3)], [SNR], 5])
def test_what_is_no_set_is_refused(layouts):
    with pytest.raises(ValueError, match=r"LayoutSet|one kind"):
        LayoutSet(layouts)


def test_a_third_axis_holds_setups_in_a_named_order(load_arrays):
    first = {"snr_db": SNR, "angles_rad": ANGLES}
    last = {name: np.moveaxis(values, 0, 2) for name, values in first.items()}
    assert load_arrays(first, axes="setup,ru,ue") == FIVE
    with pytest.warns(UserWarning, match=r"\(RU, UE, setup\): 5 setups of 2 RUs and 3 UEs"):
        layouts = load_arrays(last)
    assert layouts == FIVE
    with pytest.warns(UserWarning, match="of 5 setups, the last"):
        assert layouts.snr_db.tolist() == SNR[-1].tolist()


def test_the_positions_of_each_setup_settle_the_order(load_arrays, workspace):
    setups, angles, _ = zip(*(workspace(seed=seed) for seed in range(4)), strict=True)
    gains, aps, users = (np.stack([setup[name] for setup in setups]) for name in setups[0])
    in_matlab = {
        "gainOverNoisedB": np.moveaxis(gains, 0, 2),
        "APpositions": aps[:, :, 0].T,
        "UEpositions": users[:, :, 0].T,
    }
    in_numpy = {
        "gain_over_noise_db": gains,
        "ru_positions_m": np.concatenate([aps.real, aps.imag], axis=2),
        "ue_positions_m": np.concatenate([users.real, users.imag], axis=2),
    }
    for arrays in (in_matlab, in_numpy):
        layouts = load_arrays(arrays, tx_power_dbm=20, torus_side_m=1000)
        np.testing.assert_allclose([layout.snr_db for layout in layouts], gains + 20)
        np.testing.assert_allclose([layout.angles_rad for layout in layouts], angles)
    del in_matlab["gainOverNoisedB"]
    assert load_arrays(in_matlab)[2] == Site(*(points[2] for points in list(in_numpy.values())[1:]))


def test_setups_without_positions_of_their_own(load_arrays, workspace):
    arrays, angles, _ = workspace(setups=3)
    gains, options = arrays["gainOverNoisedB"], {"tx_power_dbm": 0, "torus_side_m": 1000}
    layouts = load_arrays(arrays, angles_rad="random", **options)
    np.testing.assert_array_equal(np.dstack([layout.snr_db for layout in layouts]), gains)
    assert [layout.ue_positions_m is None for layout in layouts] == [True, True, False]

    reshadowed = gains[:, :, 2:] + np.random.default_rng(0).normal(0, 3, gains.shape)
    layouts = load_arrays(arrays | {"gainOverNoisedB": reshadowed}, **options)
    np.testing.assert_allclose([layout.angles_rad for layout in layouts], [angles] * 3)


@pytest.mark.parametrize(
    "layouts",
    [
        [Site([[0, 0]]), Site([[5, 5, 3]])],
        [Layout([[5]], [[1]], ue_positions_m=[[1, 2]], tx_power_dbm=3), Layout([[2]], [[0]])],
        [FIVE[0]],
    ],
)
def test_a_set_comes_back_whole(tmp_path, layouts):
    config = Config(layout=layouts)
    for path in (tmp_path / "set.npz", tmp_path / "set.mat"):
        save_layout(config.layout, path)
        assert list(load_layout(path)) == layouts
    text = json.dumps(config_to_dict(config), allow_nan=False)
    assert config_from_dict(json.loads(text)) == pickle.loads(pickle.dumps(config)) == config
