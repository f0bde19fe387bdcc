"""Adding policies to a stored comparison gives what running all of them together would."""

import json

import gymnasium as gym
import pytest

from cellfree_baselines import PFS
from cellfree_gym import evaluate, load_results
from cellfree_gym.cli import main
from cellfree_gym.physics import Uplink

SEEDS = [7, 3, 5]
OPTIONS = {"burn_in_slots": 4, "tune": True, "tuning_episodes": 1, "progress": False}


@pytest.fixture(scope="module")
def stored(tiny, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    evaluate(["random", "pfs:v=5"], SEEDS, config=tiny, **OPTIONS).save(folder)
    return folder


def test_it_equals_one_comparison_of_all(tiny, stored, tmp_path, assert_same, monkeypatch):
    together = evaluate(["random", "pfs:v=5", "hfs"], SEEDS, config=tiny, **OPTIONS)
    monkeypatch.setattr(PFS, "act", None)  # The stored policy must not run.
    added = evaluate(["hfs"], against=stored, tune=True, out=tmp_path, progress=False)
    assert_same(added, together)
    assert added.reference == together.reference == "pfs:v=5"
    assert added.tuning("hfs") == together.tuning("hfs") != [[]]
    assert load_results(tmp_path) == added


def test_some_of_its_seeds_stay_paired(stored):
    again = evaluate({"again": "random"}, [5, 7], against=stored, reference="random")
    assert again.seeds == [5, 7]
    assert again.difference("again") == (0, 0)


@pytest.mark.parametrize(("options", "seeds"), [([], SEEDS), (["--episodes=1", "--seed=3"], [3])])
def test_the_command_takes_the_stored_task(stored, tmp_path, options, seeds, monkeypatch):
    monkeypatch.setattr("cellfree_gym.figures.save_figures", lambda *_: None)
    words = ["compare", "hfs", "--against", str(stored), "--jobs=1", "--out", str(tmp_path)]
    assert main([*words, *options]) == 0
    results = load_results(tmp_path)
    assert (results.names, results.seeds) == (["random", "pfs:v=5", "hfs"], seeds)


class Weaker(Uplink):
    def fade(self, association, fading):
        return 0.9 * super().fade(association, fading)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"max_active": 2}, "it has max_active=3, not 2"),
        ({"env": "CellFreeUL-v0"}, "it has num_ues=8, not 100"),
        ({"burn_in_slots": 5}, "burn_in_slots=4, not 5"),
        ({"seeds": range(3, 6)}, "lacks seed 4"),
        ({"policies": ["random"]}, "has a policy 'random' already"),
        ({"metrics": {"one": lambda _: 1}}, "only one of the two has the metric 'one'"),
        ({"physics": Weaker()}, "the simulator, the physics"),
    ],
)
def test_another_experiment_is_refused(stored, change, reason):
    with pytest.raises(ValueError, match=reason):
        evaluate(**{"policies": ["hfs"], "against": stored} | change)


def test_a_wrapper_that_changes_the_task_is_refused(tiny, stored):
    def make():
        env = gym.make("CellFreeUL-v0", config=tiny)
        return gym.wrappers.TransformAction(env, lambda action: action[::-1], env.action_space)

    with pytest.raises(ValueError, match="the env's wrappers differ"):
        evaluate(["hfs"], env=make, against=stored)


def test_it_is_never_overwritten(stored):
    with pytest.raises(ValueError, match="the output would replace it"):
        evaluate(["hfs"], against=stored / "results.json", out=stored, overwrite=True)


def another_release(document):
    document["versions"]["cellfree-gym"] = "0.2.0"


def another_simulator(document):
    for episode in document["methods"]["random"][0]["episodes"]:
        episode["throughputs"] = [1.01 * value for value in episode["throughputs"]]


@pytest.mark.parametrize(
    ("edit", "reason"),
    [
        (another_release, "from release '0.2.0'"),
        (another_simulator, "does not get its stored throughputs"),
        (lambda document: document["methods"].pop("random"), "lacks 'random'"),
    ],
)
def test_a_file_of_other_code_is_refused(stored, tmp_path, edit, reason):
    document = json.loads((stored / "results.json").read_text())
    edit(document)
    (tmp_path / "results.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match=reason):
        evaluate(["hfs"], against=tmp_path)
