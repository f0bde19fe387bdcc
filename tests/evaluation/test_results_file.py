import csv
import json
import math
import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cellfree_gym import Layout
from cellfree_gym.evaluation import evaluate, load_results
from cellfree_gym.figures import save_figures
from cellfree_gym.jobs import store

SAMPLE = Path(__file__).parent / "samples" / "results-v1.json"


def places(node, path=()):
    yield path
    if isinstance(node, dict | list):
        for key in node if isinstance(node, dict) else range(len(node)):
            yield from places(node[key], (*path, key))


def edited(path, value):
    document = node = json.loads(SAMPLE.read_text())
    for key in path[:-1]:
        node = node[key]
    node[path[-1]] = value
    return json.dumps(document)


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return tmp_path_factory.mktemp("results") / "results.json"


def test_results_load_back_whole(tiny, tmp_path):
    layout = Layout([[3.0, -np.inf, 9.0]], [[0.0, 1.0, 2.0]])
    policies = {"pfs": "pfs", "zwei Modelle ü": ["random", "round-robin"], "bad": lambda _: 1 / 0}
    seeds = [2**64 - 1, np.int32(3)]
    settings = {"layout": layout, "burn_in_slots": 4, "tune": True, "tuning_episodes": 1}
    with pytest.warns(RuntimeWarning):
        results = evaluate(policies, seeds, config=tiny, **settings)
    results.save(tmp_path)
    loaded = load_results(tmp_path)
    assert loaded == results
    assert (loaded.config.layout, loaded.seeds) == (layout, seeds)
    assert loaded.versions["numpy"] == np.__version__
    assert str(loaded) == str(results)
    json.loads((tmp_path / "results.json").read_text("ascii"), parse_constant=pytest.fail)
    with pytest.raises(ValueError, match="overwrite=True"):
        results.save(tmp_path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_version_1_opens(encoding, file):
    file.write_text(SAMPLE.read_text(), encoding, newline="\r\n")
    results = load_results(file)
    assert (results.names, results.seeds, results.reference) == (["pfs", "mine"], [0, 1], "pfs")
    assert results.values("pfs", "geometric_mean") == pytest.approx(np.array([[2, 3]]))
    assert results.difference("mine", "minimum").mean == pytest.approx(1.5)
    assert results.covered.tolist() == [[True, True, False]] * 2
    assert results.tuning("pfs") == [[({"v": 1.0}, 2.0), ({"v": 3.0}, 2.5)]]


EPISODE = ("methods", "pfs", 0, "episodes", 0)


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (("version",), 4, "upgrade cellfree-gym"),
        (("format",), "other", "cellfree-gym-results"),
        (("config", "layout"), "site.csv", "never a path"),
        (("config", "num_ues"), 10**9, "num_ues"),
        (("reference",), "nobody", "not among"),
        (("seeds",), [0, 2], "do not match the seeds"),
        ((*EPISODE, "throughputs"), [1.0], "num_ues=3"),
        ((*EPISODE, "throughputs", 1), math.nan, r"throughputs\.1.*finite"),
        ((*EPISODE, "throughputs", 1), "1.0", r"throughputs\.1"),
        ((*EPISODE, "uncovered"), [3], "num_ues=3"),
        ((*EPISODE, "uncovered"), [0], "same layouts"),
    ],
)
def test_a_wrong_value_is_named(path, value, message, file):
    file.write_text(edited(path, value))
    with pytest.raises(ValueError, match=f"results.json.*{message}"):
        load_results(file)


@pytest.mark.parametrize("data", [b"", b"[" * 10**5, b"\x80\x04K\x01.", b'{"a": 1, "a": 2}', b"[]"])
def test_other_content_is_refused(data, file):
    file.write_bytes(data)
    with pytest.raises(ValueError, match=r"results\.json"):
        load_results(file)


def test_a_file_beyond_the_limit_is_not_read(tmp_path, monkeypatch):
    (path := tmp_path / "results.json").touch()
    os.truncate(path, store.MAX_BYTES + 1)
    monkeypatch.setattr(Path, "read_bytes", pytest.fail)
    with pytest.raises(ValueError, match="limit is 512 MiB"):
        load_results(path)


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=4,
)


@pytest.mark.filterwarnings("error")
@settings(max_examples=100)
@given(st.sampled_from(list(places(json.loads(SAMPLE.read_text())))[1:]), JSON)
def test_any_edit_is_refused_or_gives_usable_results(file, path, value):
    file.write_text(edited(path, value))
    try:
        results = load_results(file)
    except ValueError as error:
        assert str(file) in str(error)  # noqa: PT017
    else:
        assert all(math.isfinite(results.estimate(name).mean) for name in results.names)
        assert results.to_markdown().encode()


def test_a_file_of_format_2_opens_whole():
    results = load_results(SAMPLE.with_name("results-v2.json"))
    assert (results.config.controls, results.config.offered_bps) == (("schedule", "rate"), 2e7)
    np.testing.assert_allclose(results.values("max-weight"), [[50 / 63, 53 / 67]])
    np.testing.assert_array_equal(results.values("max-weight", "delay_median_slots"), [[2, 2]])


def assert_holds(new, old):
    """Whatever the old document has, the new one has in the same place."""
    if isinstance(old, dict):
        for key in old:
            assert_holds(new[key], old[key])
    elif isinstance(old, list):
        for ours, theirs in zip(new, old, strict=True):
            assert_holds(ours, theirs)
    else:
        assert new == old


@pytest.mark.parametrize("task", ["paper", "mobile", "traffic", "admission", "layouts"])
def test_results_of_e80863c_open_whole_and_give_its_metrics(task, tmp_path):
    folder = SAMPLE.with_name("e80863c") / task
    results = load_results(folder)
    results.save(tmp_path)
    assert load_results(tmp_path) == results
    new, old = (json.loads((place / "results.json").read_text()) for place in (tmp_path, folder))
    assert_holds(new, old | {"version": new["version"]})
    new, old = (
        list(csv.DictReader((place / "episodes.csv").read_text().splitlines()))
        for place in (tmp_path, folder)
    )
    assert [column for column in new[0] if column in old[0]] == list(old[0])
    for ours, theirs in zip(new, old, strict=True):
        for column, text in theirs.items():
            assert ours[column] == text or float(ours[column]) == pytest.approx(float(text), 1e-12)


def test_results_of_e80863c_give_its_figures(tmp_path):
    save_figures(load_results(SAMPLE.with_name("e80863c") / "traffic"), tmp_path)
    drawn = {path.stem for path in tmp_path.iterdir()}
    assert drawn == {"throughput_cdf", "paired_differences", "delay_cdf"}


def test_an_older_file_has_ergodic_throughputs_only_beside_a_ceiling():
    mobile, paper = (load_results(SAMPLE.with_name("e80863c") / n) for n in ("mobile", "paper"))
    logs = np.log(np.maximum(mobile.throughputs("two", ergodic=True), 1e-3))
    means = np.exp(logs.mean(axis=-1, where=mobile.covered))
    assert means == pytest.approx(mobile.values("two", "ceiling"))
    with pytest.raises(ValueError, match=r"earlier release.*run the comparison again"):
        paper.throughputs("pfs", ergodic=True)
