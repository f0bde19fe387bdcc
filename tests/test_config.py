import copy
import pickle

import numpy as np
import pytest

from cellfree_gym import Config, Layout, Site

ZEROS = np.zeros((2, 3))


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"num_ues": 0}, "num_ues=0: must be greater than or equal to 1"),
        ({"num_ues": 2.5}, "num_ues=2.5: must be a valid integer"),
        ({"num_ues": True}, "num_ues=True: must be a number"),
        ({"num_ues": 10**9}, "less than or equal to 100000"),
        ({"area_side_m": float("nan")}, "area_side_m=nan"),
        ({"bandwidth_hz": 10}, "bandwidth_hz=10: must be greater"),
        ({"carrier_ghz": 3.7e9}, "carrier_ghz=.*less than or equal to 100"),
        ({"angular_spread_rad": 22.5}, "angular_spread_rad=22.5"),
        ({"objective": "fair"}, "objective='fair': must be 'sum_rate', 'proportional_fair'"),
        ({"objective": -1}, "α ≥ 0"),
        ({"backend": "torch"}, "'numba' or 'numpy'"),
        ({"pathloss_model": "rma"}, "'umi', 'uma', 'indoor' or 'microcell'"),
        ({"pilot_length": 200}, "below coherence_symbols=200"),
        ({"pilot_lenght": 3}, "did you mean 'pilot_length'"),
        ({"task": "CellFreeDL-v0"}, "goes into env="),
        ({"zzz": 3}, "the fields are num_ues, "),
        ({"layout": 3}, "a Layout, a Site or a path"),
        ({"layout": Layout(ZEROS, ZEROS), "num_ues": 2}, "num_ues=2, but the layout has 3"),
        ({"num_ues": 100_000, "num_rus": 10_000}, "links"),
        ({"num_ues": 100_000, "rate_memory": 10**6}, "GiB.*num_ues × rate_memory"),
        (
            {"num_ues": 2000, "max_active": 2000, "num_rus": 4000, "max_cluster_size": 4000},
            "GiB.*max_cluster_size²",
        ),
    ],
)
def test_a_bad_field_is_named_with_what_is_allowed(fields, message):
    with pytest.raises(ValueError, match=message):
        Config(**fields)


def test_a_config_is_a_frozen_value():
    config = Config(layout=Layout(ZEROS, ZEROS), max_active=np.int64(2))
    assert (config.num_rus, config.num_ues) == (2, 3)
    for twin in (copy.deepcopy(config), pickle.loads(pickle.dumps(config))):
        assert twin == config
        assert hash(twin) == hash(config)
        assert not twin.layout.snr_db.flags.writeable
    assert config != config.replace(layout=Layout(ZEROS + 1, ZEROS))
    with pytest.raises(ValueError, match="frozen"):
        config.num_ues = 4


def test_replace_validates_and_lets_a_new_layout_set_the_sizes():
    config = Config(num_ues=7, num_rus=5)
    assert config.replace(layout=Layout(ZEROS, ZEROS)).num_ues == 3
    on_site = config.replace(layout=Site([[0, 0]]))
    assert (on_site.num_rus, on_site.num_ues) == (1, 7)
    with pytest.raises(ValueError, match="max_active=0"):
        config.replace(max_active=0)


@pytest.mark.parametrize(
    ("snr_db", "angles_rad", "message"),
    [
        ([[0, np.nan]], [[0, 0]], r"snr_db\[0, 1\] is NaN"),
        ([[np.inf]], [[0]], r"snr_db\[0, 0\] is inf"),
        ([[0]], [[90]], "radians, not degrees"),
        ([[0]], [[np.nan]], r"angles_rad\[0, 0\] is NaN"),
        (ZEROS, ZEROS.T, "transposed"),
        ([0, 1], [0, 1], r"\(RU, UE\)"),
        ([[1j]], [[0]], "real numbers"),
        ([[0], [0, 1]], [[0]], "rows of one length"),
    ],
)
def test_a_bad_layout_is_named(snr_db, angles_rad, message):
    with pytest.raises(ValueError, match=message):
        Layout(snr_db, angles_rad)


def test_a_layout_keeps_its_own_copy():
    snr_db = ZEROS.copy()
    layout = Layout(snr_db, ZEROS)
    snr_db[0, 0] = 5
    assert layout.snr_db[0, 0] == 0
    with pytest.raises(AttributeError, match="cannot be changed"):
        layout.snr_db = snr_db


def test_a_pickle_from_before_a_field_existed_takes_its_default():
    older = Config(num_ues=7)
    del vars(older)["pilot_choice"]
    assert pickle.loads(pickle.dumps(older)) == Config(num_ues=7)
