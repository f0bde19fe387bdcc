"""Right networks raise no doubt, and wrong ones get the one that names their cause."""

import re

import gymnasium as gym
import numpy as np
import pytest

from cellfree_gym import Config, Layout, Site, load_layout
from cellfree_gym.network.drop import draw_layout
from cellfree_gym.network.plausibility import describe_network, network_doubts

pytestmark = pytest.mark.filterwarnings("error")

RNG = np.random.default_rng(0)
RUS, UES = 400 * RNG.random((8, 2)), 400 * RNG.random((30, 2))
DRAWN = draw_layout(Config(layout=Site(RUS, UES), tx_power_dbm=20), RNG)
SNR, LOSS = DRAWN.snr_db, 124 - DRAWN.snr_db
MISSING = RNG.random(SNR.shape) < 1 / 3


def gains(snr_db, **more):
    return {"layout": Layout(snr_db, DRAWN.angles_rad, **more)}


def placed(snr_db):
    return gains(snr_db, ru_positions_m=RUS, ue_positions_m=UES)


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"num_ues": 10_000},
        {"num_ues": 1, "num_rus": 1, "tx_power_dbm": 23},
        {"num_rus": 100, "num_antennas": 4, "area_side_m": 1000, "tx_power_dbm": 20},
        {"layout": Site(RUS / 30, UES / 30), "pathloss_model": "indoor", "tx_power_dbm": 23},
        {"layout": Site(RUS * 5 + [4e5, 5e6]), "pathloss_model": "uma", "tx_power_dbm": 23},
        {"layout": Site([[0.5 * n, 0] for n in range(60)]), "pathloss_model": "indoor"},
        placed(SNR.round()),
        placed(np.where(MISSING, -np.inf, SNR)),
        placed(np.where(MISSING, -130, SNR)),
        placed(np.where(MISSING, RNG.normal(-200, 20, SNR.shape), SNR)),
    ],
)
def test_right_networks_raise_no_doubt(fields):
    assert network_doubts(Config(**fields)) == []


def test_no_task_raises_a_doubt():
    for name in (name for name in gym.registry if name.startswith("CellFreeUL")):
        assert network_doubts(gym.make(name).unwrapped.config) == []


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"tx_power_dbm": 100}, "100 mW are 20 dBm"),
        ({"tx_power_dbm": 0.2}, "0.2 W are 23 dBm"),
        (gains(SNR, tx_power_dbm=100), "100 mW are 20 dBm"),
        ({"noise_dbm_per_hz": -94}, "whole band.* -164"),
        ({"area_side_m": 1}, "kilometres"),
        ({"layout": Site(RUS / 1e3, UES / 1e3), "tx_power_dbm": 20}, "kilometres"),
        ({"layout": Site(RUS / 1e5 + [13, 52])}, "latitude"),
        ({"layout": Site(RUS * 1e3, UES * 1e3)}, "millimetres"),
        ({"layout": Site(RUS * 1e2, UES * 1e2), "tx_power_dbm": 20}, "lengths are metres"),
        ({"layout": Site(np.column_stack([RUS, np.full(8, 540)]))}, "above the ground"),
        (gains(LOSS.clip(max=130) - RNG.random(SNR.shape)), "pathloss"),
        (placed(60 - SNR), "rises with distance"),
        (gains(-LOSS), "include transmit power and noise"),
        (gains(20 - LOSS), "received power"),
        (gains(10 ** (-LOSS / 10)), "linear"),
        (gains(10 ** (-LOSS / 10) + 20, tx_power_dbm=20), "linear"),
        (gains(np.where(MISSING, 0, SNR)), f"{MISSING.sum()} of 240 links have exactly 0 dB"),
        (gains(SNR.clip(min=5)), "exactly 5 dB"),
        (gains(np.full(SNR.shape, -np.inf)), "no link at all"),
        (placed(SNR[:, ::-1]), "same setup"),
        ({"layout": [DRAWN, gains(-LOSS)["layout"], DRAWN]}, "in 1 of 3 layouts"),
    ],
)
def test_a_wrong_unit_is_named(fields, cause):
    (doubt,) = network_doubts(Config(**fields))
    assert re.search(cause, doubt)


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_an_env_warns_of_a_wrong_file(tmp_path, make):
    np.savez(tmp_path / "g.npz", snr_db=-LOSS, angles_rad=DRAWN.angles_rad)
    with pytest.warns(UserWarning, match="include transmit power and noise"):
        make("CellFreeUL-v0", layout=str(tmp_path / "g.npz"))


def test_what_the_reader_assumed_stays_with_the_config(tmp_path):
    (tmp_path / "s.csv").write_text("x,y,altitude\n0,0,420\n90,0,431")
    with pytest.warns(UserWarning, match="altitude"):
        config = Config(layout=load_layout(tmp_path / "s.csv"))
    (doubt,) = network_doubts(config.replace(num_ues=7))
    assert "'altitude' is not read" in doubt


def test_a_wrap_around_that_the_file_does_not_state():
    torus = draw_layout(Config(area_side_m=500, num_rus=16), np.random.default_rng(0))
    rus, ues = torus.ru_positions_m, torus.ue_positions_m
    flat = np.arctan2(ues[:, 1] - rus[:, 1:2], ues[:, 0] - rus[:, :1])
    layout = Layout(torus.snr_db, flat, ru_positions_m=rus, ue_positions_m=ues)
    assert network_doubts(Config(layout=torus)) == []
    assert re.search(r"about (49|50)\d m", network_doubts(Config(layout=layout))[0])


def test_the_description_against_a_hand_count():
    places = {"ru_positions_m": [[0, 0], [120, 0]], "ue_positions_m": [[9, 40]] * 4}
    snr_db = [[10, -30, 3, -np.inf], [21, -20, -7, -np.inf]]
    config = Config(layout=Layout(snr_db, np.zeros((2, 4)), **places), max_active=1)
    assert describe_network(config) == [
        "Network: 120 m × 40 m; the UEs' best links have SNRs of -20 to 21 dB (median 3); "
        "2 of 4 UEs are covered."
    ]
    assert "a place for every UE" in describe_network(config.replace(max_active=2))[1]
