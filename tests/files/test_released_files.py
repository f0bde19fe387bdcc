"""Files that the release e80863c wrote open whole. The samples are never written again."""

import json
from pathlib import Path

import numpy as np
import pytest

from cellfree_gym import Layout, LayoutSet, Site, load_config, load_layout
from cellfree_gym.config_files import config_from_dict, config_to_dict

SAMPLES = Path(__file__).parent / "samples"
RUS, UES = [[1, 2, 10], [30, 2, 12]], [[4, 5], [6, 7]]
FULL = Layout(
    [[3.5, -np.inf], [-7.25, 12]],
    [[0.25, -1], [3, 2]],
    ru_positions_m=RUS,
    ue_positions_m=UES,
    torus_side_m=50,
    tx_power_dbm=20,
)
STORED = {
    "layout": FULL,
    "site": Site(RUS, UES),
    "layouts": LayoutSet([FULL, Layout([[1, 2], [3, 4]], [[0, 0.5], [-0.5, 1]])]),
    "sites": LayoutSet([Site([[0, 0], [40, 0]]), Site([[0, 0, 6], [60, 5, 8]])]),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize("name", STORED)
def test_layouts_sites_and_sets_open_whole(name, suffix):
    assert load_layout(SAMPLES / f"{name}-e80863c.{suffix}") == STORED[name]


def test_a_config_opens_whole():
    path = SAMPLES / "config-e80863c.json"
    stored, config = json.loads(path.read_text()), load_config(path)
    assert config == config_from_dict(stored)
    assert list(config.layout) == [Site(RUS, UES), Site([[0, 0], [40, 0]], [[9, 9], [20, 3]])]
    assert (config.controls, config.offered_bps) == (("schedule", "rate", "power"), 2e6)
    assert {name: config_to_dict(config)[name] for name in stored} == stored
