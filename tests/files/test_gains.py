"""Gains that users export, and the textbook's MATLAB workspace."""

import struct

import gymnasium as gym
import numpy as np
import pytest
from scipy.io import savemat
from scipy.sparse import csc_array

from cellfree_gym import Config, Layout, Site
from cellfree_gym.files.layouts import load_layout

pytestmark = pytest.mark.filterwarnings("error")

SNR = np.array([[10.5, -3, -np.inf], [0, 7, 22]])
ANGLES = np.array([[0, 1, 2], [-1, -2, 3.0]])
RUS, UES = np.array([[0, 0], [10, 0]]), np.array([[5, 5], [0, -4], [20, 0]])
GAINS = {"snr_db": SNR, "angles_rad": ANGLES}
LINEAR = 10 ** (np.random.default_rng(0).normal(0, 6, (4, 9)) / 10)


def test_gains_and_angles_are_read_as_they_are(load_arrays):
    assert load_arrays(GAINS | {"notes": "anything"}) == Layout(SNR, ANGLES)
    assert load_arrays({"SNR_dB": SNR.astype("f4"), "anglesRad": ANGLES}) == Layout(SNR, ANGLES)


def test_a_missing_link_may_have_no_angle(load_arrays):
    layout = load_arrays(GAINS | {"angles_rad": np.where(np.isinf(SNR), np.nan, ANGLES)})
    assert layout.angles_rad[0].tolist() == [0, 1, 0]


@pytest.mark.parametrize("form", [np.asarray, lambda xy: xy @ [1, 1j], lambda xy: xy @ [[1], [1j]]])
def test_positions_stand_in_for_angles(load_arrays, form):
    layout = load_arrays({"snr_db": SNR, "ru_positions_m": form(RUS), "ue_positions_m": form(UES)})
    by_hand = [[45, -90, 0], [135, -180 + 21.801409, 0]]
    np.testing.assert_allclose(np.degrees(layout.angles_rad), by_hand)


def test_positions_alone_are_a_site(load_arrays):
    assert load_arrays({"ru_positions_m": RUS, "ue_positions_m": UES}) == Site(RUS, UES)


@pytest.mark.parametrize(
    "snr", [np.zeros((4, 9)), 30 * np.eye(4, 9), np.random.default_rng(0).uniform(0, 30, (4, 9))]
)
def test_decibels_that_happen_to_be_positive_pass(load_arrays, snr):
    assert load_arrays({"snr_db": snr, "angles_rad": 0 * snr}) == Layout(snr, 0 * snr)


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        (GAINS | {"snr_db": np.where(SNR == 7, np.nan, SNR)}, r"snr_db\[1, 1\].* is NaN"),
        (GAINS | {"snr_db": -SNR}, r"snr_db\[0, 2\].* is inf"),
        (GAINS | {"angles_rad": ANGLES * np.nan}, r"angles_rad\[0, 0\] is NaN"),
        (GAINS | {"angles_rad": ANGLES.T}, "transposed"),
        (GAINS | {"angles_rad": np.degrees(ANGLES)}, "not degrees"),
        (GAINS | {"ru_positions_m": UES, "ue_positions_m": RUS}, "transposed"),
        (GAINS | {"ue_positions_m": RUS[:1]}, "positions of 1 UEs"),
        (GAINS | {"ue_positions_m": UES * np.nan}, r"ue_positions_m\[0\] is \[nan"),
        (GAINS | {"ru_positions_m": RUS / 1e5 + 52, "ue_positions_m": UES / 1e5 + 52}, "latitude"),
        (GAINS | {"snr_db": ANGLES + 1j}, "not complex"),
        (GAINS | {"snr_db": "text"}, "snr_db must"),
        (GAINS | {"snr_db": np.zeros((0, 3))}, "non-empty"),
        (GAINS | {"gainOverNoisedB": SNR}, "keep one"),
        ({"snr_db": SNR}, "needs angles_rad, or ru_positions_m and ue_positions_m"),
        ({"snr_db": SNR, "angles": ANGLES}, "angles is not read"),
        ({"beta": SNR, "ru_positions_m": RUS}, r"'beta' \(2×3\).*layout.snr_db=beta"),
        *(({"snr_db": LINEAR * k, "angles_rad": 0 * LINEAR}, "linear") for k in (1e-9, 1, 10, 1e4)),
    ],
)
def test_errors_name_file_and_cause(load_arrays, arrays, cause):
    with pytest.raises(ValueError, match=rf"gains\.(npz|mat): .*{cause}"):
        load_arrays(arrays)


LOSS = 114 - SNR


@pytest.mark.parametrize(
    ("quantity", "values", "options"),
    [
        ("snr_db", SNR, {}),
        ("snr_linear", 10 ** (SNR / 10), {}),
        ("gain_over_noise_db", SNR - 20, {"tx_power_dbm": 20}),
        ("gain_over_noise_linear", 10 ** (SNR / 10) / 100, {"tx_power_dbm": 20}),
        ("gain_db", -LOSS, {"tx_power_dbm": 20, "noise_dbm": -94}),
        ("gain_linear", 10 ** (-LOSS / 10), {"tx_power_dbm": 20, "noise_dbm": -94}),
        ("pathloss_db", LOSS, {"tx_power_dbm": 20, "noise_dbm": -94}),
        ("rx_power_dbm", 20 - LOSS, {"noise_dbm": -94}),
    ],
)
def test_each_quantity_by_our_name_or_the_users(load_arrays, quantity, values, options):
    own = {"B": values, "phi": np.degrees(ANGLES), "angles_rad": 0 * ANGLES}
    for layout in (
        load_arrays({quantity: values, "angles_rad": ANGLES} | options),
        load_arrays(own, angles_deg="phi", **{quantity: "B"}, **options),
    ):
        np.testing.assert_allclose(layout.snr_db, SNR, atol=1e-12)
        np.testing.assert_allclose(layout.angles_rad, ANGLES)
        assert layout.tx_power_dbm == options.get("tx_power_dbm")


def test_snr_db_goes_before_other_quantities_unless_the_user_says_so(load_arrays):
    arrays = GAINS | {"pathloss_db": LOSS + 1, "noise_dbm": -94}
    assert load_arrays(arrays) == Layout(SNR, ANGLES)
    told = load_arrays(arrays, pathloss_db="pathloss_db", tx_power_dbm=20)
    np.testing.assert_allclose(told.snr_db, SNR - 1)


@pytest.mark.parametrize("mark", [-250, np.nan, 999])
def test_a_value_for_no_link_and_the_order_of_the_axes(load_arrays, mark):
    arrays = {"snr_db": np.where(np.isinf(SNR), mark, SNR).T, "angles_rad": ANGLES.T}
    assert load_arrays(arrays, no_link=mark, axes="UE, RU") == Layout(SNR, ANGLES)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"pathloss_db": "PL"}, r"holds 'snr_db' \(2×3\), 'angles_rad'"),
        ({"pathloss_db": "snr_db"}, "tx_power_dbm=20 --set layout.noise_dbm=-94"),
        ({"snr_linear": "snr_db"}, r"\[0, 1\].* never negative"),
        ({"snr_db": "a", "gain_db": "b"}, "not both"),
        ({"snr_db": SNR}, "must be the name"),
        ({"noise_dbm": -94}, "noise_dbm does not apply to snr_db"),
        ({"axes": "ru"}, "such as ue,ru"),
        ({"axes": "setup,ru,ue"}, "names 3 axes"),
        ({"pathloss": "PL"}, "no option 'pathloss'.*pathloss_db"),
    ],
)
def test_an_option_is_never_ignored(tmp_path, options, cause):
    np.savez(tmp_path / "g.npz", **GAINS)
    with pytest.raises(ValueError, match=cause):
        load_layout(tmp_path / "g.npz", **options)


def test_positions_beside_other_variables_are_a_site(load_arrays):
    arrays = {"APpositions": RUS @ [[1], [1j]], "UEpositions": UES @ [[1], [1j]], "L": 2, "K": 3}
    assert load_arrays(arrays | {"note": "text"}) == Site(RUS, UES)
    for name in ("APheight", "squareLength", "tx_power_dbm"):
        with pytest.warns(UserWarning, match=f"{name} is not read"):
            load_arrays(arrays | {name: 30})
    with pytest.warns(UserWarning, match="beta is not read"):
        assert load_arrays(arrays | {"beta": SNR}, ru_positions_m="APpositions") == Site(RUS, UES)


def test_path_gains_without_the_power_are_doubted(load_arrays):
    with pytest.warns(UserWarning, match="at most -68 dB"):
        load_arrays(GAINS | {"snr_db": SNR - 90})


def test_a_few_gains_that_may_be_linear_are_doubted(load_arrays):
    with pytest.warns(UserWarning, match="read as dB"):
        load_arrays(GAINS | {"snr_db": 10 ** (np.array([[1, -3, 2], [0, 7, 4]]) / 10)})


def test_a_power_is_never_ignored(load_arrays, workspace):
    with pytest.raises(ValueError, match="tx_power_dbm"):
        load_arrays(GAINS, tx_power_dbm=20)
    with pytest.raises(ValueError, match=r"1 mW.*tx_power_dbm"):
        load_arrays(workspace()[0])
    shifted = load_arrays(GAINS | {"tx_power_dbm": 23}, tx_power_dbm=20)
    assert shifted == Layout(SNR - 3, ANGLES, tx_power_dbm=20)


def test_a_workspace_follows_the_configs_power(tmp_path, workspace):
    arrays = workspace(wrap=False)[0]
    savemat(tmp_path / "w.mat", arrays)
    config = Config(layout=str(tmp_path / "w.mat"), tx_power_dbm=20, warmup_slots=1)
    env = gym.make("CellFreeUL-v0", config=config, tx_power_dbm=7)
    env.reset(seed=0)
    np.testing.assert_allclose(env.unwrapped.layout.snr_db, arrays["gainOverNoisedB"] + 7)


@pytest.mark.parametrize(("wrap", "side"), [(True, 1000), (True, 333.5), (False, 1000)])
@pytest.mark.parametrize("told_by", ["keyword", "squareLength", "distances"])
def test_the_workspace_with_its_side(load_arrays, workspace, wrap, side, told_by):
    arrays, angles, distances = workspace(wrap=wrap, side=side)
    options = {"torus_side_m": side * wrap} if told_by == "keyword" else {}
    arrays |= {
        "squareLength": {"squareLength": side * wrap},
        "distances": {told_by: distances},
    }.get(told_by, {})
    layout = load_arrays(arrays, tx_power_dbm=20, **options)
    np.testing.assert_allclose(layout.snr_db, arrays["gainOverNoisedB"] + 20)
    np.testing.assert_allclose(layout.angles_rad, angles)
    assert layout.torus_side_m == (side if wrap else None)


def test_without_a_side_the_gains_decide(load_arrays, workspace):
    arrays, angles, _ = workspace(wrap=False)
    np.testing.assert_allclose(load_arrays(arrays, tx_power_dbm=0).angles_rad, angles)
    arrays, angles, _ = workspace()
    with pytest.warns(UserWarning, match="textbook's 1000 m"):
        np.testing.assert_allclose(load_arrays(arrays, tx_power_dbm=0).angles_rad, angles)
    with pytest.warns(UserWarning, match="torus_side_m=0, but the gains fit a square"):
        load_arrays(arrays, tx_power_dbm=0, torus_side_m=0)
    with pytest.raises(ValueError, match="500 m wide, but positions span"):
        load_arrays(arrays, tx_power_dbm=0, torus_side_m=500)
    with pytest.raises(ValueError, match=r"about (39|40)\d m.*torus_side_m"):
        load_arrays(workspace(side=400)[0], tx_power_dbm=0)


@pytest.mark.parametrize("seed", range(30))
def test_wrong_directions_are_never_silent(tmp_path, workspace, seed):
    rng = np.random.default_rng(seed)
    sizes, side = rng.integers(1, 14, 2), rng.choice([100, 900, 1000, 2000])
    arrays, angles, _ = workspace(*sizes, side=side, wrap=seed % 3, seed=seed)
    savemat(tmp_path / "w.mat", arrays)
    try:
        np.testing.assert_allclose(
            load_layout(tmp_path / "w.mat", tx_power_dbm=0).angles_rad, angles
        )
    except (UserWarning, ValueError) as doubt:
        assert "torus_side_m" in str(doubt)  # noqa: PT017


def test_of_several_setups_the_last_goes_with_the_positions(load_arrays, workspace):
    arrays, angles, distances = workspace(setups=3)
    gains = arrays["gainOverNoisedB"]
    with pytest.warns(UserWarning, match="3 setups; the last is used"):
        layout = load_arrays(arrays | {"distances": distances}, tx_power_dbm=0)
    np.testing.assert_array_equal(layout.snr_db, gains[:, :, 2])
    np.testing.assert_allclose(layout.angles_rad, angles)

    options = {"tx_power_dbm": 0, "torus_side_m": 1000}
    with pytest.warns(UserWarning, match="does not fall with distance"):
        load_arrays(arrays | {"gainOverNoisedB": gains[:, :, 0]}, **options)
    with pytest.raises(ValueError, match="fit the first setup"):
        load_arrays(arrays | {"gainOverNoisedB": gains[:, :, ::-1]}, **options)
    mixed = {"gainOverNoisedB": gains[:, :, 2], "distances": distances[:, :, 0]}
    with pytest.raises(ValueError, match="not of one setup"):
        load_arrays(arrays | mixed, tx_power_dbm=0)


def test_positions_expose_a_square_transposition_and_a_pathloss(load_arrays, workspace):
    arrays, angles, _ = workspace(8, 8, wrap=False)
    gains = arrays.pop("gainOverNoisedB")
    assert load_arrays(arrays | {"snr_db": gains, "angles_rad": angles}).num_rus == 8
    for wrong, cause in [
        ({"snr_db": gains.T}, "snr_db is transposed"),
        ({"snr_db": gains, "angles_rad": angles.T}, "angles_rad is transposed"),
        ({"snr_db": 40 - gains}, "rises with distance"),
    ]:
        with pytest.raises(ValueError, match=cause):
            load_arrays(arrays | wrong)


def test_other_variables_of_a_workspace_are_passed_over(tmp_path):
    others = {"R": np.ones((2, 2, 2, 3), complex), "s": {"a": 1}, "c": np.array([1, "a"], object)}
    for compress in (False, True):
        savemat(
            tmp_path / "w.mat", others | GAINS | {"D": csc_array(ANGLES)}, do_compression=compress
        )
        assert load_layout(tmp_path / "w.mat") == Layout(SNR, ANGLES)


def test_a_matlab_object_is_passed_over(tmp_path):
    """Strings and tables have flags and three names, but no shape."""
    savemat(tmp_path / "w.mat", GAINS)
    body = struct.pack("=4I", 6, 8, 17, 0) + struct.pack("=I4s", 4 << 16 | 1, b"MCOS") * 3
    with (tmp_path / "w.mat").open("ab") as file:
        file.write(struct.pack("=2I", 14, len(body)) + body)
    assert load_layout(tmp_path / "w.mat") == Layout(SNR, ANGLES)


def test_big_endian_doubles_that_matlab_packs_as_small_integers(tmp_path):
    def variable(name, first, second):
        body = struct.pack(">8I2I16s", 6, 8, 6, 0, 5, 8, 1, 2, 1, len(name), name)
        body = body[: 40 + len(name) + -len(name) % 8] + struct.pack(">2H2h", 4, 3, first, second)
        return struct.pack(">2I", 14, len(body)) + body

    header = b"MATLAB 5.0 MAT-file".ljust(124) + b"\x01\x00MI"
    (tmp_path / "w.mat").write_bytes(
        header + variable(b"snr_db", -300, 12) + variable(b"angles_rad", 1, -2)
    )
    assert load_layout(tmp_path / "w.mat") == Layout([[-300, 12]], [[1, -2]])


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("w.mat", b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + bytes(400), "damaged"),
        ("w.mat", b"# Created by Octave\n", "'-v7'"),
        ("w.mat", b"", "not a MATLAB file"),
        ("w.npz", b"kind,x,y", "not a NumPy archive"),
        ("w.npz", b"PK\3\4", "damaged"),
        ("w.npy", b"\x93NUMPY", "numpy.savez"),
    ],
)
def test_other_formats_are_named(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=cause):
        load_layout(tmp_path / name)
