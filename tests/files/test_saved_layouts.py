import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from cellfree_gym import Config, Layout, Site
from cellfree_gym.config_files import config_from_dict, config_to_dict
from cellfree_gym.files.layouts import load_layout
from cellfree_gym.files.saved import save_layout

SAMPLES = Path(__file__).parent / "samples"


@st.composite
def layouts(draw):
    shape = draw(st.tuples(st.integers(1, 3), st.integers(1, 3)))
    rus, ues = (
        draw(arrays(float, (n, draw(st.integers(2, 3))), elements=st.floats(-1e7, 1e7)))
        for n in shape
    )
    if draw(st.booleans()):
        return Site(rus, draw(st.sampled_from([ues, None])))
    return Layout(
        draw(arrays(float, shape, elements=st.floats(max_value=130))),
        draw(arrays(float, shape, elements=st.floats(-6, 6))),
        ru_positions_m=draw(st.sampled_from([rus, None])),
        ue_positions_m=draw(st.sampled_from([ues, None])),
        torus_side_m=draw(st.none() | st.floats(1, 1e4)),
        tx_power_dbm=draw(st.none() | st.floats(-50, 50)),
    )


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=60)
@given(layouts())
def test_any_layout_comes_back_whole(scratch, layout):
    for path in (scratch / "saved.npz", scratch / "saved.mat"):
        save_layout(layout, path)
        assert load_layout(path) == layout
    config = Config(layout=layout, objective=0.5)
    text = json.dumps(config_to_dict(config), allow_nan=False)
    assert config_from_dict(json.loads(text)) == config


def test_a_drawn_layout_repeats_its_episode(tmp_path):
    def episode(**fields):
        env = gym.make("CellFreeUL-v0", num_ues=12, max_active=5, warmup_slots=20, **fields)
        env.reset(seed=3)
        return env.unwrapped.layout, [env.step(np.ones(12))[1] for _ in range(5)]

    layout, rewards = episode()
    save_layout(layout, tmp_path / "drawn.npz")
    assert episode(layout=str(tmp_path / "drawn.npz")) == (layout, rewards)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_version_1_files_open(suffix):
    layout = load_layout(SAMPLES / f"layout-v1.{suffix}")
    assert layout.snr_db.tolist() == [[3.5, -np.inf]]
    assert layout.angles_rad.tolist() == [[0.25, -1]]
    assert layout.ue_positions_m.tolist() == [[4, 5, 1.5], [6, 7, 1.5]]
    assert (layout.torus_side_m, layout.tx_power_dbm) == (50, 20)
    assert load_layout(SAMPLES / f"site-v1.{suffix}") == Site([[1, 2, 10]], [[4, 5], [6, 7]])


def test_a_newer_version_is_refused(load_arrays):
    with pytest.raises(ValueError, match=r"format_version 2 is newer.*upgrade"):
        load_arrays({"format_version": 2, "snr_db": "now in another form"})


def test_a_refused_save_leaves_the_old_file(tmp_path):
    for name, thing in (("old.csv", Site([[0, 0]])), ("old.npz", None)):
        (tmp_path / name).write_text("mine")
        with pytest.raises(ValueError, match=r"\.npz or \.mat|Layout or a Site"):
            save_layout(thing, tmp_path / name)
        assert (tmp_path / name).read_text() == "mine"
