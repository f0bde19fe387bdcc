import json
from pathlib import Path

import pytest
from scipy.io import savemat

from cellfree_gym import Config, Layout, Site
from cellfree_gym.cli import main
from cellfree_gym.cli.options import build_config
from cellfree_gym.config_files import config_from_dict, config_to_dict, load_config, read_fields

TOML = '# Büro\nnum_ues = 7\nobjective = "max_min"\n'
JSON = '{"num_ues": 7, "objective": "max_min"}'


def write(path, content):
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


@pytest.mark.parametrize(("name", "text"), [("c.toml", TOML), ("c.json", JSON), ("c.txt", JSON)])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_configs_as_people_save_them(tmp_path, name, text, encoding):
    for spelled in (text, text.upper(), text.replace("\n", "\r"), text.replace(" ", "\xa0")):
        path = write(tmp_path / name, spelled.encode(encoding))
        assert load_config(path) == Config(num_ues=7, objective="max_min")


def test_overrides_win_and_replace_even_a_bad_value(tmp_path):
    path = write(tmp_path / "c.toml", "num_ues = -1\nmax_active = 3\nlayout = 'gone.csv'")
    assert load_config(path, num_ues=9, layout=None) == Config(num_ues=9, max_active=3)


def test_paths_start_from_the_file_but_overrides_from_here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "site.csv", "kind,x,y\nru,1,1\nue,9,9")
    write(tmp_path / "sub" / "site.csv", "kind,x,y\nru,2,2")
    path = write(tmp_path / "sub" / "c.toml", "num_ues = 7\nlayout = '.\\site.csv'")
    assert load_config(path) == Config(layout=Site([[2, 2]]), num_ues=7)
    assert build_config([], path, Path("site.csv")) == Config(layout=Site([[1, 1]], [[9, 9]]))


def test_a_config_file_gives_a_workspace_its_side(tmp_path, workspace):
    arrays = workspace(side=400)[0]
    savemat(tmp_path / "w.mat", arrays)
    path = write(tmp_path / "c.toml", "tx_power_dbm = 0\n[layout]\npath='w.mat'\ntorus_side_m=400")
    layout = build_config(["tx_power_dbm=20"], path, None).layout
    assert layout.torus_side_m == 400
    assert layout.snr_db == pytest.approx(arrays["gainOverNoisedB"] + 20)


def test_a_layouts_options_in_a_table_a_dict_and_on_the_command_line(tmp_path):
    savemat(tmp_path / "w.mat", {"PL": [[100.0, 110]], "phi": [[0.5, 1]]})
    table = "[layout]\npath = 'w.mat'\npathloss_db = 'PL'\nangles_rad = 'phi'\nnoise_dbm = -94"
    path = write(tmp_path / "c.toml", f"tx_power_dbm = 20\n{table}")
    options = {"pathloss_db": "PL", "angles_rad": "phi", "noise_dbm": -94}
    settings = {f"layout.{name}": value for name, value in options.items()}
    for config in (
        load_config(path),
        Config(layout={"path": str(tmp_path / "w.mat")} | options, tx_power_dbm=20),
        Config(**read_fields(None, layout=tmp_path / "w.mat", tx_power_dbm=20, **settings)),
    ):
        assert config.layout == Layout([[14, 4]], [[0.5, 1]], tx_power_dbm=20)
    assert build_config(["layout.noise_dbm=-90"], path, None).layout.snr_db.tolist() == [[10, 0]]
    with pytest.raises(ValueError, match="none is given"):
        read_fields(None, **settings)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("c.toml", "", "empty"),
        ("c.toml", "num_ue = 5", "did you mean 'num_ues'"),
        ("c.toml", "num_ues = 0", "num_ues=0"),
        ("c.toml", "\ncarrier_ghz = 3,5", "not valid TOML.*line 2"),
        ("c.toml", "num_ues = 5\nNUM_UES = 6", "given twice"),
        ("c.toml", 'layout = "C:\\Users"', "single quotes"),
        ("c.toml", "layout = 'gone.csv'", r"no layout .*gone\.csv"),
        ("c.toml", "layout = 5", "must be a path"),
        ("c.toml", "[layout]\npath = 'a'\nnum_ues = 5", r"stand above \[layout\]"),
        ("c.toml", "format_version = 2", "newer"),
        ("c.json", '{"num_ues": 5, "num_ues": 6}', "given twice"),
        ("c.json", '{\n"num_ues": five}', "not valid JSON at 'five}' in line 2"),
        ("c.json", '{"carrier_ghz": NaN}', "finite"),
        ("c.json", "[1]", "table of fields"),
    ],
)
def test_errors_name_file_and_cause(tmp_path, name, content, cause):
    with pytest.raises(ValueError, match=rf"{name}: .*{cause}"):
        load_config(write(tmp_path / name, content))


@pytest.mark.parametrize("command", ["compare", "render"])
def test_commands_print_a_files_error_in_one_line(tmp_path, capsys, command):
    site = write(tmp_path / "site.csv", "kind,x,y\nru,1,")
    config = write(tmp_path / "c.toml", "layout = 'site.csv'")
    for option, path in (("--layout", site), ("--config", config)):
        assert main([command, "random", option, str(path)]) != 0
        (line,) = capsys.readouterr().err.splitlines()
        assert line.endswith("site.csv: row 2: y is missing")


def test_a_stored_config_is_a_config_file_too(tmp_path):
    config = Config(layout=Layout([[1, -float("inf")]], [[0, 1]]), ru_height_m=4)
    assert load_config(write(tmp_path / "c.json", json.dumps(config_to_dict(config)))) == config


def test_controls_are_a_list_in_a_file(tmp_path):
    config = Config(controls=("schedule", "rate"), speed_mps=1)
    data = config_to_dict(config)
    assert data["controls"] == ["schedule", "rate"]
    assert config_from_dict(data) == config
    toml = 'controls = ["Schedule", "rate"]\nspeed_mps = 1'
    for name, text in (("c.json", json.dumps(data)), ("c.toml", toml)):
        assert load_config(write(tmp_path / name, text)) == config


def test_a_version_1_config_opens():
    config = load_config(Path(__file__).parent / "samples" / "config-v1.json")
    assert config.layout == Layout([[3.5, -float("inf")]], [[0.25, -1]])
    assert (config.objective, config.num_antennas, config.controls) == (2.0, 4, ("schedule",))


@pytest.mark.parametrize(
    "layout",
    [
        "site.csv",
        {"path": "site.csv"},
        {"format_version": 2},
        {"format_version": 1},
        {"format_version": 1, "snr_db": 3, "angles_rad": 0},
        {"format_version": 1, "snr_db": [[1]], "angles_rad": [[None]]},
    ],
)
def test_a_stored_config_never_opens_a_path_and_reports_damage(tmp_path, monkeypatch, layout):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "site.csv", "kind,x,y\nru,1,1")
    with pytest.raises(ValueError, match=r"never a path|format_version|damaged|real numbers"):
        config_from_dict({"layout": layout})
