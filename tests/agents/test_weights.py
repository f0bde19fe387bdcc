import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as st_numpy

from cellfree_agents import PPOScheduler
from cellfree_agents.loading import load_model
from cellfree_agents.weights import MAX_BYTES, load_weights, save_weights

SAMPLE = Path(__file__).parent / "samples" / "weights-v1.npz"


def npy(array, **options):
    stream = io.BytesIO()
    np.save(stream, array, **options)
    return stream.getvalue()


def rewritten(path, header=None, compression=zipfile.ZIP_STORED, **arrays):
    """The sample with some header keys and arrays replaced. An array of None is left out."""
    with zipfile.ZipFile(SAMPLE) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["header.json"] = json.dumps(json.loads(members["header.json"]) | (header or {}))
    members |= {f"{name}.npy": content for name, content in arrays.items()}
    with zipfile.ZipFile(path, "w", compression) as archive:
        for name, content in members.items():
            if content is not None:
                archive.writestr(name, content)
    return path


def assert_is_the_sample(weights):
    assert (weights.agent, weights.recipe.seed, weights.recipe.steps) == ("ppo", 7, 1000)
    assert weights.recipe.config["num_ues"] == 100
    assert {name: array.tolist() for name, array in weights.arrays.items()} == {
        "matrix": [[0, 1, 2], [3, 4, 5]],
        "scalar": -0.5,
    }


def test_a_version_1_file_opens_here_and_in_plain_numpy():
    assert_is_the_sample(load_weights(SAMPLE))
    with np.load(SAMPLE, allow_pickle=False) as archive:
        assert archive["matrix"].tolist() == [[0, 1, 2], [3, 4, 5]]


def test_compressed_and_column_major_arrays_read_the_same(tmp_path):
    matrix = npy(np.asfortranarray(np.arange(6, dtype=np.float32).reshape(2, 3)))
    path = rewritten(tmp_path / "w.npz", compression=zipfile.ZIP_DEFLATED, matrix=matrix)
    assert_is_the_sample(load_weights(path))


@settings(max_examples=30)
@given(
    st.dictionaries(
        st.text("abc._0", min_size=1, max_size=6),
        st_numpy.arrays(
            np.float32,
            st_numpy.array_shapes(min_dims=0, min_side=0, max_side=3),
            elements=st.floats(allow_nan=False, allow_infinity=False, width=32),
        ),
        max_size=3,
    )
)
def test_any_arrays_come_back_whole(tmp_path_factory, make_weights, arrays):
    path = tmp_path_factory.getbasetemp() / "round-trip.npz"
    save_weights(make_weights(arrays=arrays), path)
    loaded = load_weights(path)
    assert loaded.recipe == make_weights().recipe
    assert list(loaded.arrays) == list(arrays)
    for name, array in arrays.items():
        np.testing.assert_array_equal(loaded.arrays[name], array, strict=True)


@settings(max_examples=300)
@given(st.floats(0, 1, exclude_max=True), st.integers(0, 8), st.binary(max_size=8))
def test_a_changed_file_is_refused_or_reads_the_same(tmp_path_factory, place, removed, added):
    content = SAMPLE.read_bytes()
    start = int(place * len(content))
    path = tmp_path_factory.getbasetemp() / "changed.npz"
    path.write_bytes(content[:start] + added + content[start + removed :])
    try:
        assert_is_the_sample(load_weights(path))
    except ValueError as error:
        assert str(error).startswith(str(path))  # noqa: PT017


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"header": {"format_version": 2}}, "newer weights format 2.*upgrade"),
        ({"header": {"format_version": "1"}}, "damaged.*format_version"),
        ({"header": {"format": "other"}}, "does not name the format"),
        ({"header": {"recipe": {}}}, "recipe.command"),
        ({"matrix": None}, "'matrix' is missing"),
        ({"matrix": npy(np.float32([1, np.nan]))}, "'matrix' holds NaN"),
        ({"matrix": npy(np.zeros(2))}, "float64, not float32"),
        (
            {"matrix": npy(np.array([{}]), allow_pickle=True)},
            "pickled objects, which are never loaded",
        ),
        ({"matrix": npy(np.zeros(9, "f4")).replace(b"(9,), }   ", b"(9999,), }")}, "not fill"),
        ({"matrix": bytes(MAX_BYTES), "compression": zipfile.ZIP_DEFLATED}, "too large"),
        ({"compression": zipfile.ZIP_BZIP2}, "unknown compression"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, changes, cause):
    with pytest.raises(ValueError, match=f"w.npz: .*{cause}"):
        load_model(rewritten(tmp_path / "w.npz", **changes))


def test_a_huge_file_is_refused(tmp_path):
    with (tmp_path / "w.npz").open("wb") as file:
        file.truncate(100 * MAX_BYTES)
    with pytest.raises(ValueError, match="too large"):
        load_weights(tmp_path / "w.npz")


def test_diverged_weights_do_not_replace_good_ones(tmp_path, make_weights):
    path = tmp_path / "w.npz"
    save_weights(make_weights(), path)
    with pytest.raises(ValueError, match="NaN"):
        save_weights(make_weights(arrays={"matrix": np.array([np.nan])}), path)
    assert_is_the_sample(load_weights(path))


def test_a_scheduler_refuses_weights_that_are_not_its_own(tmp_path):
    with pytest.raises(ValueError, match=r"weights-v1.npz: the array .* but ppo needs"):
        PPOScheduler(SAMPLE)
    with pytest.raises(ValueError, match="weights of 'planner', not 'ppo'"):
        PPOScheduler(rewritten(tmp_path / "w.npz", {"agent": "planner"}))
    with pytest.raises(ValueError, match="unknown agent 'other'"):
        load_model(rewritten(tmp_path / "w.npz", {"agent": "other"}))
    with pytest.raises(ValueError, match="no such weights file"):
        PPOScheduler(tmp_path / "absent.npz")
    with pytest.raises(ValueError, match="must be the path"):
        PPOScheduler(3)


def test_the_loader_leaves_other_paths_alone(tmp_path):
    (tmp_path / "notes.txt").write_text("hello")
    assert load_model(tmp_path / "notes.txt") is None
    assert load_model(tmp_path) is None
    (tmp_path / "cut.zip").write_bytes(SAMPLE.read_bytes()[:100])
    with pytest.raises(ValueError, match=r"cut\.zip: damaged"):
        load_model(tmp_path / "cut.zip")
