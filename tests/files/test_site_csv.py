import codecs
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cellfree_gym import Config, Site
from cellfree_gym.config_files import load_config
from cellfree_gym.files.layouts import load_layout

CLEAN = "kind,x,y,name\nru,1.5,2,café\nru,40,-3.25,b\nue,1200.5,7,c\n"
SITE = Site([[1.5, 2], [40, -3.25]], [[1200.5, 7]])
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def load(folder, content):
    path = folder / "site.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return load_layout(path)


SAME_SITE = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32", "cp1252")},
    **{name: CLEAN.encode(name) for name in ("utf-16-le", "utf-16-be")},
    "big-endian mark": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "cp1251": CLEAN.replace("café", "столовая").encode("cp1251"),
    "cp932": CLEAN.replace("café", "会議室ポート").encode("cp932"),
    "code page with typographic minus": CLEAN.replace("-", "–").encode("cp1252"),
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": EUROPEAN,
    "tabs and decimal commas": EUROPEAN.replace(";", "\t"),
    "quoted decimal commas": "\n".join(f'"{r}"'.replace(";", '","') for r in EUROPEAN.split()),
    "grouped": EUROPEAN.replace("1200", "1.200"),
    "grouped by spaces": EUROPEAN.replace("1200", "1\u202f200"),
    "upper case": CLEAN.upper(),
    "spaces": CLEAN.replace(",", " ,\xa0 "),
    "other words": CLEAN.replace("ru", "AP").replace("ue", "User"),
    "units": CLEAN.replace("x,y", "X (m),Y [m]"),
    "unit suffixes": CLEAN.replace("x,y", "x_m,y in metres"),
    "title": 'Plan "x, kind of; draft\n\n' + CLEAN,
    "sep line": "sep=;\n" + EUROPEAN,
    "numpy header": "# " + CLEAN,
    "comments": CLEAN + "#ue,9,9\n",
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n  \n"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "cell over two lines": CLEAN.replace("café", '"two\nlines"'),
    "padding byte": CLEAN.replace("café", "a\0"),
    "survey names": CLEAN.replace("kind,x,y", "Type,Easting (m),Northing (m)"),
    "numbered kinds": CLEAN.replace("kind", "node").replace("ru", "AP 1").replace("ue", "UE-7"),
    "other order": ",y,kind,x,z\n0,2,ru,1.5,\n1,7,ue,1200.5,\n2,-3.25,ru,4e1,\n",
}


@pytest.mark.parametrize("content", SAME_SITE.values(), ids=SAME_SITE)
def test_files_as_people_save_them(tmp_path, content):
    assert load(tmp_path, content) == SITE


def test_units_are_converted_and_heights_may_be_given_for_one_kind(tmp_path):
    site = load(tmp_path, "kind,x (km),y (cm),z (ft)\nru,0.5,250,10\nue,0,0,\n")
    np.testing.assert_allclose(site.ru_positions_m, [[500, 2.5, 3.048]])
    assert site.ue_positions_m.shape == (1, 2)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("title", ["height", "Antenna height (m)", "h", "mast_height_m", "AGL"])
def test_heights_under_other_names(tmp_path, title):
    site = load(tmp_path, f"kind,x,y,{title},altitude\nru,0,0,32,410\nue,90,0,,380")
    assert site == Site([[0, 0, 32]], [[90, 0]])


@pytest.mark.parametrize(
    ("titles", "first", "second"),
    [
        ("elevation", 32, 30),
        ("height", 32, ""),
        ("height", 32, "roof"),
        ("height,h", "32,1", "9,1"),
    ],
)
def test_a_height_that_is_not_read_is_named(tmp_path, titles, first, second):
    with pytest.warns(UserWarning, match="column '(elevation|height)' is not read.*layout.z="):
        site = load(tmp_path, f"kind,x,y,{titles}\nru,0,0,{first}\nru,90,0,{second}")
    assert site == Site([[0, 0], [90, 0]])


def test_columns_under_the_users_names(tmp_path):
    (tmp_path / "s.csv").write_text("Art;O (km);N (km);Mast [m];z\nAP;1,5;2;30;1\nAP;1;1;20;1")
    site = load_layout(tmp_path / "s.csv", kind="Art", x="O (km)", y="N (km)", z="Mast [m]")
    assert site == Site([[1500, 2000, 30], [1000, 1000, 20]])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        "site,Latitude,Longitude\na,45,10\nb,45.01,10\nc,45,10.01",
        "kind;lng (°);lat (°)\nru;179,995;45\nru;179,995;45,01\nru;-179,995;45",
        "lat,lon\n45°0′36″S,10.01 W\n45° S,10.01°W\nS 45.01,10°0'0\"W",
    ],
)
def test_latitude_and_longitude_become_metres_east_and_north(tmp_path, text):
    """At 45°, a degree of latitude is 111.132 km long, and one of longitude 78.847 km."""
    first, north, east = load(tmp_path, text).ru_positions_m
    np.testing.assert_allclose(north - first, [0, 1111.32], atol=0.2)
    np.testing.assert_allclose(east - first, [788.47, 0], atol=0.2)


@pytest.mark.parametrize(
    ("rows", "x"),
    [
        ("ru;1,234;0,5", 1.234),
        ("ru;1,234;20", 1.234),
        ("ru;1.234;0.5", 1.234),
        ("ru;1.234;45.678", 1.234),
        ("ru;1.234;2.500,5", 1234),
        ("ru;1,234;2,500.5", 1234),
    ],
)
def test_the_file_decides_between_decimals_and_thousands(tmp_path, rows, x):
    assert load(tmp_path, f"kind;x;y\n{rows}").ru_positions_m[0, 0] == x


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("kind,x,y\n", "at least one RU"),
        ("kind,x,y\nue,1,2", "at least one RU"),
        ("Title\n\nkind,x,y\nru,1,2\n\nue,3,", "row 6: y is missing"),
        ('kind,x,y,n\nru,1,2,"a\nb"\nue,3', "row 4: y is missing"),
        ("kind,x,y,z\nru,1,2,3\nru,4,5,", "row 3: z is missing"),
        ("kind,x,y\nru,NaN,2", "row 2: x = 'NaN' is not a number"),
        ("kind,x,y\nru,1_0,2", "row 2: x = '1_0' is not a number"),
        ("kind,x,y\nru,1.234.5,2", "row 2: x = '1.234.5' is not a number"),
        ("kind,x,y\nru,1e999,2", "row 2: x .* beyond the limit"),
        ("kind,x,y\nru,1,2\nrelay,3,4", "row 3: kind is 'relay'"),
        ("x,y,kind\n1,2,ru\n#REF!,4,", "row 3: kind is missing"),
        ("kind,x,y\nru,1,5,2,5", "row 2: 5 cells .* decimal commas"),
        ("kind,x,y,z\nru,1,5,2\nue,3,4,5,6", "row 3: 5 cells"),
        ('kind,x,y\nru,"1,200",5', "row 2: x = '1,200' is ambiguous"),
        ('kind,x,y\nru,"1,200","3,400"', "ambiguous"),
        ("kind;x;y\nru;1.200;5", "ambiguous"),
        ("kind;x;y\nru;1.200;5,5", "ambiguous"),
        ('kind,x,y,n\nru,1,2,"a\nue,3,4,b', "row 2: a quotation mark is never closed"),
        ('kind,x,y,n\nru,1,2,"a\nue,3,4,b\nue,5,6,"c\nue,7,8,d', "row 2: .*quot"),
        ("kind,x,X (m),y\nru,1,2,3", "row 1: 2 columns are named x"),
        ("Plan\nkind,x\nru,1", "row 2: 'kind,x' has no column y"),
        ("ru,1,2\nue,3,4", "row 1: .* no column kind or x or y"),
        ("kind,lat,lon\nru,113.4,52.5", "row 2: lat = '113.4' is beyond 90°.*swapped"),
        ("kind,lat,lon\nru,52.5 E,13.4", "row 2: lat .* not a number of degrees"),
        ("lat,lon\n52.5,13.4\n0,0\n52.6,13.4", "row 3 lies 5,[0-9]+ km from"),
        ("name,x,y\na,0,0\nb,50,0\nMean,25,0", "row 4: 'Mean' looks like a summary"),
        ("x,y,role\n0,0,tx\n50,0,rx", "row 2: kind is 'tx'"),
        ("kind,x (deg),y (deg)\nru,52.5,13.4", "row 1: x is in 'deg'"),
        ("kind,x (km),y\nru,1,2", "row 1: .*y has no unit"),
        ("kind,x,y\nru,13.4050,52.5200\nue,13.4061,52.5207", "latitude and longitude"),
        ("kind,x (m),y (m)\nru,-122.401,37.79\nue,-122.402,37.79", "latitude and longitude"),
        (bytes(200), "not a text file"),
        (b"\xd0\xcf\x11\xe0" + bytes(200), "spreadsheet"),
    ],
)
def test_errors_name_file_row_and_cause(tmp_path, content, cause):
    with pytest.raises(ValueError, match=rf"site\.csv: .*{cause}") as caught:
        load(tmp_path, content)
    assert "\n" not in str(caught.value)


def test_a_folder_and_a_missing_file_are_named(tmp_path):
    with pytest.raises(ValueError, match="not a file"):
        load_layout(tmp_path)
    with pytest.raises(FileNotFoundError, match=r"gone\.csv"):
        load_layout(tmp_path / "gone.csv")


def test_the_power_of_a_site_is_the_configs(tmp_path):
    load(tmp_path, CLEAN)
    with pytest.raises(ValueError, match="give tx_power_dbm to the config"):
        load_layout(tmp_path / "site.csv", tx_power_dbm=20)
    assert Config(layout=tmp_path / "site.csv", tx_power_dbm=20).tx_power_dbm == 20


def test_rus_alone_get_new_ues_in_each_episode(tmp_path):
    load(tmp_path, "kind,x,y\nru,0,0\nru,20,0\nru,0,20\nru,20,20")
    env = gym.make("CellFreeUL-v0", layout=str(tmp_path / "site.csv"), num_ues=200, warmup_slots=1)
    drops = []
    for seed in (0, 1):
        env.reset(seed=seed)
        drops.append(env.unwrapped.layout.ue_positions_m[:, :2])
    assert not np.array_equal(*drops)
    assert env.unwrapped.layout.torus_side_m is None
    np.testing.assert_allclose([np.min(drops), np.max(drops)], [-10, 30], atol=0.5)


def test_the_example_site_loads_from_any_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    config = load_config(Path(__file__).parents[2] / "examples" / "site.toml")
    assert (config.num_rus, config.num_ues, config.pathloss_model) == (6, 30, "indoor")


coordinates = st.integers(-(10**7), 10**7).map(lambda n: n / 100)
points = st.lists(st.tuples(coordinates, coordinates), min_size=1, max_size=4)


@settings(max_examples=150)
@given(
    points,
    points,
    st.sampled_from([(",", "."), (";", "."), (";", ","), ("\t", "."), ("\t", ",")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252", "cp1250"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.permutations(range(4)),
    st.sampled_from([str.lower, str.upper, " {} ".format, '"{}"'.format]),
)
def test_any_mix_of_habits_gives_the_same_site(
    scratch, rus, ues, marks, encoding, end, order, spell
):
    rus = [*rus, (500, 500)]
    rows = [("kind", "x (m)", "y", "Büro")] + [
        (kind, *(str(value).replace(".", marks[1]) for value in point), "é")
        for kind, group in (("ap", rus), ("ue", ues))
        for point in group
    ]
    lines = ["Übersicht", *(marks[0].join(spell(row[i]) for i in order) for row in rows)]
    assert load(scratch, end.join(lines).encode(encoding)) == Site(rus, ues)
