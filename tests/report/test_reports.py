import csv
import io
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from markdown_it import MarkdownIt

from cellfree_gym import Layout, LayoutSet, Simulator, load_results
from cellfree_gym.base.text import printable
from cellfree_gym.evaluation import evaluate
from cellfree_gym.figures import plot_differences, plot_throughput_cdf, save_figures
from cellfree_gym.interface.policy import SHIPPED
from cellfree_gym.rendering.style import line_style, line_styles
from cellfree_gym.report.formats import for_latex, for_markdown, for_spreadsheet

NAMES = ["=1+1", r"\input{x}$\nosuch$", "../../up", "[red]a|b[/]", "_x\n\x1b[2J", "<b>/" * 38]
MARKUP = st.text('\\{}$&#%^_~[]<>|*`!()=+-@;," \t\r\nab1', min_size=1, max_size=12)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("reports") / "a" / "b" / "out"


@pytest.fixture(scope="module")
def results(tiny, folder):
    return evaluate(
        {"pfs": "pfs"} | dict.fromkeys(NAMES, "random"), range(3), config=tiny, out=folder
    )


def test_the_text_fits_80_columns_and_keeps_every_number(results):
    text = str(results)
    assert max(map(len, text.splitlines())) <= 80
    assert "\x1b" not in text
    assert "[red]a|b[/]" in text
    estimate = results.estimate("pfs", "geometric_mean")
    assert f"{estimate.mean:.3f} ± {estimate.half_width:.3f}" in text
    assert re.search(r"- pfs: v=\S+, a_max=", text)


def test_the_csv_has_a_row_for_each_policy_and_seed(results, folder):
    rows = list(csv.DictReader(io.StringIO((folder / "episodes.csv").read_text("utf-8"))))
    assert [int(row["seed"]) for row in rows] == [0, 1, 2] * 7
    assert [float(row["minimum"]) for row in rows[:3]] == list(results.values("pfs", "minimum")[0])
    assert [row["policy"] for row in rows[3:12:3]] == ["'=1+1", *NAMES[1:3]]


def test_the_dataframe_has_the_rows_of_the_csv(results, folder):
    import pandas as pd

    ours, theirs = results.to_dataframe(), pd.read_csv(folder / "episodes.csv")
    assert list(ours.columns) == list(theirs.columns)
    assert list(ours["policy"][::3]) == results.names
    pd.testing.assert_frame_equal(ours.iloc[:, 1:-1], theirs.iloc[:, 1:-1])


def test_a_notebook_gets_tables_and_pictures(results):
    tables = ElementTree.fromstring(results._repr_html_()).findall("table")
    names = [row[0].text for table in tables for row in table.iter("tr")]
    assert names == ["Policy", "pfs", *map(printable, NAMES)] * 3
    assert plot_throughput_cdf(results)._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize("encoding", ["cp1251", "cp932", "ascii"])
def test_printing_survives_a_legacy_code_page(tiny, encoding, monkeypatch):
    results = evaluate({"Łódź": "random"}, range(2), config=tiny)
    monkeypatch.setattr("sys.stdout", io.TextIOWrapper(pipe := io.BytesIO(), encoding))
    print(results, flush=True)
    assert f"{results.estimate('Łódź').mean:.3f}" in pipe.getvalue().decode(encoding)


def test_names_stay_text_in_latex_and_are_never_paths(results, folder):
    latex = (folder / "table.tex").read_text("utf-8")
    assert r"{\textbackslash{}input\{x\}\$\textbackslash{}nosuch\$} & $" in latex
    assert r"\input" not in latex
    save_figures(results, folder)
    files = [path for path in folder.parents[2].rglob("*") if path.is_file()]
    assert all(re.fullmatch(r"(runs/)?\w+\.\w+", p.relative_to(folder).as_posix()) for p in files)
    assert (folder / "paired_differences.pdf").read_bytes().startswith(b"%PDF")


def test_names_stay_in_their_markdown_cells(results):
    tokens = MarkdownIt().enable("table").parse(results.to_markdown())
    cells = [tokens[i + 2].children for i, token in enumerate(tokens) if token.type == "tr_open"]
    names = ["".join(part.content for part in cell) for cell in cells]
    assert names == ["Policy", "pfs", *map(printable, NAMES)] * 3


@given(MARKUP)
def test_any_name_is_escaped(name):
    parts = MarkdownIt().enable("strikethrough").parseInline(f"a{for_markdown(name)}a")[0].children
    assert [(part.type, part.content) for part in parts] == [("text", f"a{printable(name)}a")]
    harmless = (
        r"\\text(backslash|asciicircum|asciitilde|less|greater|bar)\{\}|\\[#$%&_{}]|\{[\[*]?\}"
    )
    assert not set(re.sub(harmless, "", for_latex(name))) & set("\\{}$&#%^_~\n")
    for cell in for_spreadsheet(name).split(";"):
        assert not cell.strip(' "').startswith(("=", "+", "-", "@", "\t", "\r"))


def test_the_figures_show_the_results(results):
    axes = plot_throughput_cdf(results).axes[0]
    expected = np.sort(results.throughputs("pfs")[0][results.covered])
    np.testing.assert_array_equal(axes.lines[0].get_xdata()[1:], expected)
    assert len(axes.get_legend().get_texts()) == 7
    bar = plot_differences(results, "minimum").axes[0].containers[0][2][0].get_segments()[0]
    difference = results.difference(NAMES[0], "minimum")
    assert bar[:, 0] == pytest.approx([difference.low, difference.high])


@pytest.mark.filterwarnings("error", "ignore::cellfree_gym.layout.DoubtWarning")
def test_figures_of_one_episode_without_a_covered_ue(tiny, tmp_path):
    layout = Layout([[-np.inf]], [[0.0]])
    save_figures(evaluate(["pfs", "hfs"], [0], config=tiny, layout=layout), tmp_path)
    assert len(list(tmp_path.iterdir())) == 6


def test_schedulers_keep_their_styles_and_others_get_free_ones():
    styles = line_styles(["pfs:v=3", *SHIPPED, "mine", "yours"])
    assert len({style["color"] for style in styles.values()}) == len(styles)
    assert len({str(styles[name]["linestyle"]) for name in SHIPPED}) == len(SHIPPED)
    assert all(styles[name] == line_style(name) for name in SHIPPED)


def words(results):
    return " ".join(str(results).split())


@pytest.mark.parametrize(("seeds", "played"), [([0, 4, 8], 1), ([0, 1, 5], 2), (range(6), 4)])
def test_the_header_counts_the_layouts_that_ran(tiny, seeds, played):
    # Layout n leaves UE n uncovered, so the results show which one ran.
    gains = [np.where(np.arange(5) == n, -np.inf, np.full((2, 5), 5.0)) for n in range(4)]
    layouts = LayoutSet([Layout(snr_db, np.zeros((2, 5))) for snr_db in gains])
    results = evaluate(["random"], seeds, config=tiny, layout=layouts)
    assert len(np.unique(results.covered, axis=0)) == played
    assert f"over {played} of the 4 layouts" in words(results)
    assert ("Use consecutive seeds" in words(results)) == (played < 3)


@pytest.mark.parametrize("fields", [{}, {"num_antennas": 16}, {"tx_power_dbm": -20}])
def test_the_header_gives_the_power_that_ran(tiny, fields, tmp_path):
    simulator = Simulator(tiny.replace(**fields))
    simulator.reset(0)
    evaluate(["random"], [0], config=simulator.config, out=tmp_path)
    text = words(load_results(tmp_path))
    assert f"sending at {simulator.layout.tx_power_dbm:.1f} dBm" in text
    assert ("The paper's rule chose" in text) == ("tx_power_dbm" not in fields)


def test_a_spread_is_noted_just_where_it_changes_nothing(tiny):
    usual = evaluate(["pfs"], [0], config=tiny)
    assert "angular_spread_rad" not in words(usual)
    for degrees, is_idle in ((1, True), (44, True), (80, False)):
        results = evaluate(["pfs"], [0], config=tiny, angular_spread_rad=np.radians(degrees))
        assert np.array_equal(results.throughputs("pfs"), usual.throughputs("pfs")) == is_idle
        assert ("changes nothing" in words(results)) == is_idle


GAINS = Layout(np.arange(16.0).reshape(2, 8), np.ones((2, 8)))


@pytest.mark.parametrize(
    ("task", "fields"),
    [
        ({}, {"angular_std_rad": 1}),
        ({"radio_model": "textbook", "backend": "numpy"}, {"angular_spread_rad": 2}),
        ({"layout": GAINS}, {"area_side_m": 9, "pathloss_model": "uma", "noise_dbm_per_hz": -160}),
    ],
)
def test_other_fields_that_change_nothing_are_noted(tiny, task, fields):
    usual, changed = (evaluate(["random"], [0], config=tiny, **task, **f) for f in ({}, fields))
    np.testing.assert_array_equal(usual.throughputs("random"), changed.throughputs("random"))
    assert "changes nothing" not in words(usual)
    assert f"Setting {', '.join(fields)} changes nothing" in words(changed)


@pytest.mark.parametrize("ues", [8, 60])
def test_no_tail_is_cut_off(tiny, ues):
    policies = {"a": "random", "b": "round-robin", "one": lambda _: np.arange(ues) == 0}
    results = evaluate(policies, [0], config=tiny, num_ues=ues)
    left, right = plot_throughput_cdf(results).axes[0].get_xlim()
    assert left < 0 < results.throughputs("one").max() < right
