"""What a file says about itself is believed, doubted or refused, and the advice works."""

import ast
import bz2
import gzip
import lzma
import re
import shlex
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cellfree_gym import Config, Layout, LayoutSet, Site, load_config, load_layout
from cellfree_gym.cli.options import build_config
from cellfree_gym.layout import DoubtWarning

pytestmark = pytest.mark.filterwarnings("error")

SNR = np.array([[10.5, -3.25, 4.5], [0.25, 7.75, 22.5]])
ANGLES = np.array([[0.5, 1.25, -0.1], [-1.5, -2.25, 3.1]])
APS, USERS = ["AP 1", "AP 2"], ["UE 1", "UE 2", "UE 3"]
RUS, UES = [[0, 0], [40, 0]], [[5, 5], [0, -4], [60, 9]]
RANDOM = {"angles_rad": "random"}


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, content):
    """Text, bytes, or arrays by their names."""
    if isinstance(content, dict):
        np.savez(name, **content)
    else:
        with open(name, "wb") as file:  # noqa: PTH123
            file.write(content.encode() if isinstance(content, str) else content)
    return name


def csv(values, rows=None, columns=None, **keywords):
    keywords = {"index": rows is not None, "header": columns is not None} | keywords
    return pd.DataFrame(values, rows, columns).to_csv(**keywords)


def after_advice(path, **options):
    """The layout, once every complaint's advice is followed: in Python, and on a command line."""
    flags = [f"{'layout.' * (name != 'tx_power_dbm')}{name}={v}" for name, v in options.items()]
    complaints = []
    while len(complaints) < 4:
        try:
            layout = load_layout(path, **options)
            break
        except (ValueError, DoubtWarning) as complaint:
            complaints.append(str(complaint))
            shell, python = re.search(
                r"(--set .*?), or (load_layout\(path(?:, \w+=(?:'[^']*'|[-\d.]+))+\))",
                str(complaint),
            ).groups()
        new = {k.arg: ast.literal_eval(k.value) for k in ast.parse(python).body[0].value.keywords}
        replaced = {name for name, value in options.items() if value in new.values()}
        options = {name: options[name] for name in options.keys() - replaced} | new
        flags = [flag for flag in flags if re.split("[.=]", flag)[1] not in replaced]
        flags += shlex.split(shell)[1::2]
    assert 0 < len(complaints) < 4, complaints
    assert build_config(flags, None, path).layout == layout
    return layout


# Setups


@pytest.mark.parametrize("title", ["setup", "Drop", "snapshot_id", "realization"])
@pytest.mark.parametrize("shared", [False, True])
def test_a_column_of_setups_gives_a_set_of_sites(title, shared):
    rows = [f"{n},ue,{n},3" for n in (10, 2, 7)]
    rows += [f"{n},ru,{x},0" for n in ([""] if shared else [2, 7, 10]) for x in (0, 40)]
    sites = load_layout(write("s.csv", "\n".join([f"{title},kind,x,y", *rows])))
    assert sites == LayoutSet(Site(RUS, [[n, 3]]) for n in (2, 7, 10))


def test_one_setup_is_a_site_and_unequal_ones_are_refused():
    text = "setup,kind,x,y\n1,ru,0,0\n1,ru,40,0\n1,ue,5,5\n"
    assert load_layout(write("s.csv", text)) == Site(RUS, [[5, 5]])
    with pytest.raises(ValueError, match=r"setup 2 has 0 RUs and 1 UEs.*leave the setup empty"):
        load_layout(write("s.csv", text + "2,ue,6,6"))
    assert len(load_layout(write("s.csv", text.replace("1,ru", ",ru") + "2,ue,6,6"))) == 2


@pytest.mark.parametrize("text", ["drop,x,y\n17,0,0\n18,40,0", "setup,x,y\nwall,0,0\nroof,40,0"])
def test_a_column_that_only_sounds_like_setups_leaves_the_site_whole(text):
    with pytest.warns(DoubtWarning, match="not read as setups"):
        assert load_layout(write("s.csv", text)) == Site(RUS)


@pytest.mark.parametrize(("title", "of_rus"), [("Time (s)", [""]), ("Lauf", [1, 2])])
def test_setups_under_another_name_are_pointed_out(title, of_rus):
    rows = [f"{n},ru,{x},0" for n in of_rus for x in (0, 40)] + ["1,ue,5,5", "2,ue,6,6"]
    sites = after_advice(write("s.csv", "\n".join([f"{title},kind,x,y", *rows])))
    assert sites == LayoutSet([Site(RUS, [[5, 5]]), Site(RUS, [[6, 6]])])


def test_links_of_several_setups_take_each_ones_positions():
    write("s.csv", "setup,kind,x,y\n,ru,0,0\nb,ue,0,9\nb,ue,0,-9\na,ue,9,0\na,ue,9,9")
    links = "run,ru,ue,snr_db\na,1,1,-1\na,1,2,-2\nb,1,1,-3\nb,1,2,-4"
    layouts = after_advice(write("g.csv", links), positions="s.csv")
    assert [layout.snr_db.tolist() for layout in layouts] == [[[-1, -2]], [[-3, -4]]]
    degrees = [np.degrees(layout.angles_rad[0]) for layout in layouts]
    np.testing.assert_allclose(degrees, [[0, 45], [90, -90]])


def test_a_matrix_holds_one_setup():
    text = "setup,AP,UE 1,UE 2\n1,7,-1.5,2\n{},9,3,4"
    layout = load_layout(write("snr_db.csv", text.format(1)), **RANDOM)
    assert layout.snr_db.tolist() == [[-1.5, 2], [3, 4]]
    with pytest.raises(ValueError, match=r"several setups.*a folder"):
        load_layout(write("snr_db.csv", text.format(2)), **RANDOM)


# Axes, labels and indices

AS_SAVED = {
    "UEs in rows": csv(SNR.T, USERS, APS),
    "only the columns": csv(SNR.T, None, ["snr_ap1 (dB)", "snr_ap2 (dB)"]),
    "only the rows": csv(SNR.T, ["user_a", "user_b", "user_c"]),
    "a named index": csv(SNR.T, [4, 9, 2], [0, 1], index_label="UE ID"),
    "a corner": csv(SNR.T, [1, 2, 3], [1, 2], index_label="UE \\ access point"),
    "a corner above the header's words": csv(SNR, APS, [1, 2, 3], index_label="UE"),
    "a comment": "# rows: users, columns: APs\n" + csv(SNR.T),
    "numbers under any title": csv(SNR, [17, 4], USERS, index_label="mast"),
    "R's index": "V1 V2 V3\n" + csv(SNR, [17, 44], sep=" "),
    "two indices": csv(np.c_[[0, 1], SNR], [0, 1], ["Unnamed: 0", *USERS]),
    "an index and names": ",name,a,b,c\n0,west,10.5,-3.25,4.5\n1,east,0.25,7.75,22.5",
    "a row of units": "AP,a,b,c\n-,dB,dB,-\n" + csv(SNR, [7, 12]),
    "an index at the end": "a,b,c,AP,note\n10.5,-3.25,4.5,7,ok\n0.25,7.75,22.5,12,",
    "unsorted numbers": csv(SNR, ["west", "east"], [17, 5, 9]),
    "an index of floats": csv(np.c_[[1, 2, 3], SNR.T], float_format="%.4e"),
}


@pytest.mark.parametrize("name", AS_SAVED)
def test_a_matrix_is_read_as_its_labels_say(name):
    axes = {"axes": "ue,ru"} if name == "an index of floats" else {}
    layout = load_layout(write("snr_db.csv", AS_SAVED[name]), **RANDOM, **axes)
    assert layout.snr_db.tolist() == SNR.tolist()


def test_the_option_axes_may_repeat_labels_and_overrule_a_corner():
    path = write("snr_db.csv", AS_SAVED["UEs in rows"])
    assert load_layout(path, axes="ue,ru", **RANDOM) == load_layout(path, **RANDOM)
    with pytest.raises(ValueError, match=r"labels say \(ue, ru\): leave axes out"):
        load_layout(path, axes="ru,ue", **RANDOM)
    write(path, csv(SNR, [1, 2], [1, 2, 3], index_label="UE"))
    assert load_layout(path, axes="ru,ue", **RANDOM).snr_db.tolist() == SNR.tolist()


def test_gains_that_happen_to_count_stay_gains_under_a_header():
    layout = load_layout(write("snr_db.csv", "UE1,UE2\n1,-5\n2,6\n3,7"), **RANDOM)
    assert layout.snr_db.tolist() == [[1, -5], [2, 6], [3, 7]]


@settings(max_examples=25)
@given(st.permutations(range(2)), st.permutations(range(3)), st.tuples(*[st.booleans()] * 2))
def test_two_matrices_meet_by_their_labels(scratch, rus, ues, flips):
    gains = pd.DataFrame(SNR, APS, USERS)
    angles = pd.DataFrame(ANGLES, ["ap_01", "ap_02"], ["ue1", "ue2", "ue3"]).iloc[rus, ues]
    for name, table, flip in zip(("snr_db", "phi"), (gains, angles), flips, strict=True):
        (table.T if flip else table).to_csv(scratch / f"{name}.csv")
    assert load_layout(scratch / "snr_db.csv", angles_rad="phi.csv") == Layout(SNR, ANGLES)


def test_gains_meet_their_positions_by_name_but_not_by_an_index():
    site = "kind,name,x,y\nue,UE3,60,9\nru,AP2,40,0\nue,UE1,5,5\nru,AP1,0,0\nue,UE2,0,-4"
    options = {"positions": write("s.csv", site)}
    layout = load_layout(write("snr_db.csv", csv(SNR, APS, USERS)), **options)
    assert (layout.ru_positions_m.tolist(), layout.ue_positions_m.tolist()) == (RUS, UES)
    layout = load_layout(write("snr_db.csv", csv(SNR, [1, 2], [1, 2, 3])), **options)
    assert layout.ru_positions_m.tolist() == RUS[::-1]
    write("s.csv", "kind,x,y\nru,0,0\nru,40,0\nue,5,5")
    with pytest.warns(DoubtWarning, match="gains' order, which is 10, 2"):
        load_layout(write("g.csv", "ru,ue,snr_db\nAP10,a,-1\nAP2,a,-2"), **options)


def test_a_label_may_be_spelled_in_several_ways():
    rows = [
        "AP 1,ue-1,-1",
        "ap_01,UE 2,-2",
        "AP2,Ue1,-3",
        "2,ue_2,-4",
        "AP 2-1,UE1,-5",
        "AP21,2,-6",
    ]
    layout = load_layout(write("g.csv", "\n".join(["ru,ue,snr_db", *rows])), **RANDOM)
    assert layout.snr_db.tolist() == [[-1, -2], [-3, -4], [-5, -np.inf], [-np.inf, -6]]


def test_kinds_show_in_names_with_letters():
    text = "name,x,y\nAP_west,0,0\nAP east,40,0\n{},5,5"
    assert load_layout(write("s.csv", text.format("User A"))) == Site(RUS, [[5, 5]])
    text = "name,x,y\nlobby,0,0\nuser room,40,0"
    assert load_layout(write("s.csv", text)) == Site(RUS)


@pytest.mark.parametrize(
    ("name", "content", "options", "complaint"),
    [
        ("s.csv", "user,x,y\n1,0,0\n2,40,0", {}, "all rows are UEs"),
        ("s.csv", "type,x,y\nAP,0,0\nphone,40,0", {}, "'type' is not read, so every row is an RU"),
        ("s.csv", "is_ue,x,y\n0,0,0\n1,40,0", {}, "'is_ue' is not read"),
        ("s.csv", "# Lengths in ft\nx,y\n0,0\n90,0", {}, r"speaks of ft.*x \(ft\)"),
        ("s.csv", "x,y,unit\n0,0,m\n1,0,km", {}, "use one unit"),
        ("s.csv", "x,y,z_asl\n0,0,410\n90,0,420", {}, "'z_asl' is not read"),
        ("s.csv", "kind,x,y,ap_height,ue_height\nru,0,0,9,\nue,90,0,,4", {}, "'ue_height' is not"),
        ("s.csv", "x,y\n1,0,0\n2,90,0", {}, "an index too"),
        ("g.csv", "ru,ue,snr_db,ru_x (km),ru_y\n1,1,-1,1,2", RANDOM, "ruy has no unit"),
        ("g.csv", "ru,ue,snr_db\n1,1,-1\nTotal,1,-1", RANDOM, "looks like a summary"),
        ("g.csv", "ru,ue,snr_linear\n1,1,(1e-5+2e-6j)", RANDOM, r"complex.*abs\(h\)"),
        ("snr_linear.csv", "1+2i,3-1i\n2+1i,1+1i", RANDOM, r"complex.*abs\(h\)\*\*2"),
        ("snr_db.csv", csv(SNR, [0, 1]), RANDOM, "first column .* looks like an index"),
        (
            "snr_db.csv",
            csv(SNR.T.round(), None, [0, 1]),
            RANDOM,
            "first row .* looks like an index",
        ),
        ("snr_db.csv", csv(SNR, APS, ["UE1", "UE2", "best"]), RANDOM, "'best' is read as one more"),
        ("snr_db.csv", csv(SNR, USERS[:2], USERS), RANDOM, "both the rows and the columns are UEs"),
        ("g.npz", {"snr_linear": SNR * 1j}, RANDOM, r"abs\(h\)\*\*2.*gain_linear"),
        ("g.npz", {"snr_db": SNR, "dims": ["ue", "ru"]}, RANDOM, "dims is not read"),
        ("g.npz", {"rx_power_dbm": SNR - 170, "noise_dbm": -174}, RANDOM, "noise per hertz"),
        ("s.npz", {"ru_positions_m": [[1, 9, 5], [2, 80, 70], [3, 9, 60]]}, {}, "like an index"),
        ("s.h5", b"\x89HDF\r\n\x1a\n", {}, "HDF5.*numpy.savez"),
        ("s.csv.zst", b"\x28\xb5\x2f\xfd1,2", {}, "unpack it first"),
        ("s.csv.gz", gzip.compress(b"x,y\n0,0\n9,9")[:-9], {}, "damaged or cut short"),
        ("s.csv.gz", gzip.compress(bytes(2**25 + 1), 1), {}, "unpacked.*limit"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "",
)
def test_what_cannot_be_believed_is_named(name, content, options, complaint):
    with pytest.raises((ValueError, DoubtWarning), match=complaint):
        load_layout(write(name, content), **options)


# Units


@pytest.mark.parametrize(
    ("name", "content", "options"),
    [
        ("s.csv", "kind,x,y,units\nru,0,0,km\nru,0.04,0,km\nue,0.005,0.005,km", {}),
        ("s.npz", {"ap_positions_cm": np.multiply(RUS, 100), "UE_positions_km": [[5e-3] * 2]}, {}),
        (
            "s.npz",
            {"ru_positions_m": RUS, "xy_ft": [[5 / 0.3048] * 2]},
            {"ue_positions_m": "xy_ft"},
        ),
    ],
)
def test_a_unit_of_length_is_believed(name, content, options):
    site = load_layout(write(name, content), **options)
    np.testing.assert_allclose([*site.ru_positions_m, *site.ue_positions_m], [*RUS, [5, 5]])


def test_latitude_in_radians():
    """A thousandth of a radian along the equator is 6,378 m."""
    west, east = load_layout(write("s.csv", "lat (rad),lon_rad\n0,0.5\n0,0.501")).ru_positions_m
    np.testing.assert_allclose(east - west, [6378.137, 0], atol=0.01)


@pytest.mark.parametrize(
    ("title", "value"), [("P (dBm)", -80), ("P [dBW]", -110), ("P_mW", 1e-8), ("power_W", 1e-11)]
)
def test_a_received_power_in_any_unit(title, value):
    layout = after_advice(write("g.csv", f",ru,ue,{title}\n0,1,1,{value}"), **RANDOM)
    assert layout.snr_db.item() == pytest.approx(-80 + 94)


def test_links_carry_heights_a_side_and_a_mark_for_no_link():
    header = "ru,ue,snr_db,ap_x,ap_y,ap_height (ft),ue_x,ue_y,ue_h,torus_side_m,no_link\n"
    rows = "1,1,5,0,0,10,90,0,2,100,-250\n1,2,-250,0,0,10,9,0,2,100,-250"
    layout = load_layout(write("g.csv", header + rows))
    assert layout.snr_db.tolist() == [[5, -np.inf]]
    assert (layout.ru_positions_m[0, 2], layout.ue_positions_m[0, 2]) == (3.048, 2)
    np.testing.assert_allclose(np.cos(layout.angles_rad), [[-1, 1]])


# Advice

LINEAR, LOSS = 10 ** (SNR / 10), 114 - SNR


@pytest.mark.parametrize(
    ("arrays", "options"),
    [
        ({"snr_db": SNR, "angles_deg": ANGLES}, {}),
        ({"snr_db": SNR, "phi_rad": ANGLES}, {"angles_deg": "phi_rad"}),
        ({"snr_db": SNR, "angles_rad": np.degrees(ANGLES)}, {}),
        ({"snr_db": SNR, "angles": np.degrees(ANGLES)}, {}),
        ({"snr_linear": SNR, "angles_rad": ANGLES}, {}),
        ({"snr_lin": LINEAR, "angles_rad": ANGLES}, {}),
        ({"snr_lin": LINEAR, "angles_rad": ANGLES}, {"snr_db": "snr_lin"}),
        ({"delay": SNR + 50, "Path loss": LOSS, "angles_rad": ANGLES}, {}),
        ({"pathloss_db": -LOSS, "angles_rad": ANGLES}, {}),
        ({"gain_db": LOSS, "angles_rad": ANGLES}, {}),
        ({"snr_db": SNR.T, "angles_rad": ANGLES.T, "L": 2, "K": 3}, {}),
        ({"snr_db": SNR.T, "angles_rad": ANGLES.T, "ru_positions_m": RUS}, {}),
        ({"pathloss_db": LOSS, "angles_rad": ANGLES, "format_version": 1}, {}),
    ],
)
def test_following_the_advice_gives_the_true_network(arrays, options):
    layout = after_advice(write("g.npz", arrays), **options)
    np.testing.assert_allclose([layout.snr_db, layout.angles_rad], [SNR, ANGLES])


def test_the_advice_for_a_matrix_serves_its_whole_folder(tmp_path):
    for n in (1, 2):
        write(f"run {n}.csv", csv(LINEAR * n, APS, [f"{user} (linear)" for user in USERS]))
    first, second = after_advice(tmp_path, **RANDOM)
    np.testing.assert_allclose([first.snr_db, second.snr_db], [SNR, SNR + 10 * np.log10(2)])


def test_the_advice_for_unread_positions_and_heights():
    assert after_advice(write("s.npz", {"ru_positions_m": RUS, "userPos": UES})) == Site(RUS, UES)
    site = after_advice(write("s.csv", "x,y,Altitude [m]\n0,0,12\n40,0,15"))
    assert site == Site([[0, 0, 12], [40, 0, 15]])


def test_a_missing_link_may_have_any_angle():
    arrays = {"snr_db": [[5, -999]], "angles_rad": [[1, -999]]}
    assert load_layout(write("g.npz", arrays), no_link=-999) == Layout([[5, -np.inf]], [[1, 0]])


def test_swapping_the_gains_never_swaps_right_angles_in_silence(workspace):
    arrays, angles, _ = workspace(8, 8, wrap=False)
    arrays |= {"snr_db": arrays.pop("gainOverNoisedB").T}
    np.testing.assert_allclose(after_advice(write("g.npz", arrays)).angles_rad, angles)
    with pytest.raises(ValueError, match="save both in one order"):
        load_layout(write("g.npz", arrays | {"angles_rad": angles}), axes="ue,ru")


def test_the_advised_side_is_the_one_that_fits(workspace):
    arrays, angles, _ = workspace(side=400)
    np.testing.assert_allclose(after_advice(write("w.npz", arrays)).angles_rad, angles)


# Compression


@pytest.mark.parametrize(("suffix", "packer"), [("gz", gzip), ("bz2", bz2), ("xz", lzma)])
def test_compressed_text_is_unpacked(suffix, packer):
    for name, text in (
        ("snr_db.csv", csv(SNR)),
        ("phi.csv", csv(ANGLES)),
        ("c.json", '{"num_ues": 7}'),
    ):
        write(f"{name}.{suffix}", packer.compress(text.encode()))
    assert load_layout(f"snr_db.csv.{suffix}", angles_rad=f"phi.csv.{suffix}") == Layout(
        SNR, ANGLES
    )
    assert load_config(f"c.json.{suffix}") == Config(num_ues=7)


def test_a_folder_counts_each_compressed_file_once_and_names_what_it_skips(tmp_path):
    for name, x in (("s1.csv", 10), ("s1.csv.gz", 10), ("s2.csv.gz", 20), ("s3.csv.zip", 30)):
        pd.DataFrame({"x": [0, x], "y": [0, 0]}).to_csv(name)
    write("s1.png", b"a picture")
    assert [site.ru_positions_m[1, 0] for site in load_layout(tmp_path)] == [10, 20, 30]
    write("s4.xlsx", b"PK")
    with pytest.warns(DoubtWarning, match=r"s4\.xlsx is not read"):
        load_layout(tmp_path)
    with zipfile.ZipFile("s3.csv.zip", "a") as archive:
        archive.writestr("more.csv", "x,y\n1,2")
    with pytest.raises(ValueError, match="unpack it"):
        load_layout("s3.csv.zip")
