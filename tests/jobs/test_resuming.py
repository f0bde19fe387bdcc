"""Nothing is lost, and nothing foreign is mixed in."""

import errno
import importlib
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from cellfree_baselines import PFS
from cellfree_gym import Layout, Simulator
from cellfree_gym.evaluation import evaluate, load_results
from cellfree_gym.jobs.fingerprint import _library, fingerprint
from cellfree_gym.jobs.store import Store

SAMPLES = Path(__file__).parent / "samples"

STOPPER = """
import os, time
import numpy as np
from cellfree_gym.base.seeds import policy_seed

class Stopper:
    names = {"a", "b", "c", "d"}

    def __init__(self):
        self.rng = np.random.default_rng()

    def reset(self, config, seed):
        self.rng = np.random.default_rng(seed)
        if seed == policy_seed(3) and os.environ.get("STALL"):
            print("stalled", flush=True)
            time.sleep(600)

    def act(self, observation):
        return self.rng.random(8)
"""

SOURCE = """
import numpy as np
LEVEL = 1.0

def helper(x):
    return x + LEVEL

class Base:
    def reset(self, config, seed):
        self.ues = config.num_ues

class Mine(Base):
    def __init__(self, scale=2):
        self.weights = np.arange(8.0) * scale

    def act(self, observation):
        return helper(self.weights)
"""


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def define(source):
    namespace = {"__name__": "a_notebook"}
    exec(source, namespace)
    return namespace["Mine"]()


@pytest.fixture
def episodes_run(monkeypatch):
    """The test seeds that this process starts. Ctrl-C strikes at `interrupt_at`."""

    class Log(list):
        interrupt_at = None

    log, reset = Log(), Simulator.reset

    def logged_reset(self, seed):
        number = np.random.default_rng(seed).bit_generator.seed_seq.entropy
        if self.config.num_ues == 8 and number < 100:
            if len(log) == log.interrupt_at:
                raise KeyboardInterrupt
            log.append(number)
        reset(self, seed)

    monkeypatch.setattr(Simulator, "reset", logged_reset)
    return log


def test_ctrl_c_keeps_the_finished_runs(tiny, tmp_path, episodes_run, assert_same):
    policies = {"pfs": PFS(), "mine": define(SOURCE)}
    settings = {"config": tiny, "tune": True, "tuning_episodes": 1}
    episodes_run.interrupt_at = 3
    with pytest.raises(KeyboardInterrupt):
        evaluate(policies, range(3), out=tmp_path, **settings)
    episodes_run.interrupt_at = None
    resumed = evaluate(policies, range(3), out=tmp_path, **settings)
    assert episodes_run == [0, 0, 1, 1, 2, 2]
    assert_same(resumed, evaluate(policies, range(3), **settings))


@pytest.mark.skipif(os.name != "posix", reason="uses signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
def test_the_command_resumes_after_a_signal(name, compare, tiny, tiny_options, assert_same):
    Path("stopper.py").write_text(STOPPER)
    arguments = ["stopper:Stopper", "--episodes", "4", "--out", "out"]
    program = (
        "import signal, sys; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "from cellfree_gym.cli import main; sys.exit(main())"
    )
    command = [sys.executable, "-c", program, "compare", *arguments, *tiny_options, "--jobs", "2"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    process = subprocess.Popen(command, env=os.environ | {"STALL": "1"}, process_group=0, **pipes)
    try:
        assert process.stdout.readline() == "stalled\n"
        while len(list(Path("out/runs").glob("*.json"))) < 3:
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(0.05)
        # A terminal sends Ctrl-C to the workers too. After a kill they must end by themselves.
        (os.killpg if name == "SIGINT" else os.kill)(process.pid, getattr(signal, name))
        _, errors = process.communicate(timeout=60)
    except BaseException:
        os.killpg(process.pid, signal.SIGKILL)
        raise
    if name == "SIGINT":
        assert process.returncode == 130
        assert "the same command resumes" in errors
        assert "Traceback" not in errors

    code, _, errors = compare(*arguments)
    assert code == 0
    assert "resuming with 3 of 4 runs done" in errors
    assert_same(load_results("out"), evaluate(["stopper:Stopper"], range(4), config=tiny))


@pytest.mark.parametrize("writes_that_fit", [0, 2, 4, 6])
def test_the_command_resumes_after_a_full_disk(
    writes_that_fit, compare, tiny, monkeypatch, episodes_run, assert_same
):
    room = iter(range(writes_that_fit))

    def fsync(_):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        code, _, errors = compare("pfs", "--out", "out")
    assert code == 1
    assert "No space left on device" in errors
    assert not list(Path("out").rglob("*.partial"))
    episodes_run.clear()
    resumed = evaluate(["pfs"], range(3), config=tiny, out="out")
    assert episodes_run == [0, 1, 2][max(writes_that_fit - 1, 0) :]
    assert_same(resumed, evaluate(["pfs"], range(3), config=tiny))


@pytest.mark.parametrize(
    "damage", [lambda text: text[:50], lambda text: text.replace('"seed": ', '"seed": 1')]
)
def test_a_damaged_run_is_done_again(damage, tiny, tmp_path, episodes_run, assert_same):
    first = evaluate(["pfs"], range(3), config=tiny, out=tmp_path)
    run = next(tmp_path.glob("runs/*.json"))
    run.write_text(damage(run.read_text()))
    assert_same(evaluate(["pfs"], range(3), config=tiny, out=tmp_path), first)
    assert len(episodes_run) == 4


def test_an_experiment_may_grow(tiny, tmp_path, episodes_run):
    evaluate(["pfs"], range(2), config=tiny, out=tmp_path)
    evaluate(["pfs", "random"], range(3), config=tiny, out=tmp_path)
    assert episodes_run == [0, 1, 0, 1, 2, 2]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"max_active": 4}, "max_active is 3 there and 4 here"),
        ({"layout": Layout(np.ones((2, 8)), np.ones((2, 8)))}, "layout"),
        ({"burn_in_slots": 5}, "burn_in_slots is 0 there"),
        ({"tune": True, "tuning_episodes": 1}, "tuning episodes"),
        ({"seeds": [1, 2]}, "seeds that this one lacks"),
        ({"policies": {"other": PFS(v=2)}}, "has policy 'pfs', which this one lacks"),
        ({"policies": {"pfs": PFS(v=3)}}, "policy 'pfs' has changed"),
    ],
)
def test_another_experiment_is_replaced_only_when_asked(
    change, message, tiny, tmp_path, assert_same
):
    arguments = {"policies": {"pfs": PFS(v=2)}, "seeds": [0, 1], "config": tiny}
    evaluate(**arguments, out=tmp_path)
    before = snapshot(tmp_path)
    with pytest.raises(ValueError, match=f"another experiment.*{message}"):
        evaluate(**arguments | change, out=tmp_path)
    assert snapshot(tmp_path) == before
    evaluate(**arguments | change, out=tmp_path, overwrite=True)
    assert_same(load_results(tmp_path), evaluate(**arguments | change))


@pytest.mark.parametrize("name", ["results.json", "table.tex", "experiment.json"])
def test_files_of_other_origin_are_not_overwritten(name, tiny, tmp_path):
    (tmp_path / name).write_text("a week of work")
    with pytest.raises(ValueError, match=name):
        evaluate(["pfs"], [0], config=tiny, out=tmp_path)
    assert snapshot(tmp_path) == {tmp_path / name: b"a week of work"}


def test_a_changed_policy_is_run_again_and_the_others_are_not(tiny, tmp_path, episodes_run):
    evaluate({"pfs": PFS(), "mine": define(SOURCE)}, [0, 1], config=tiny, out=tmp_path)
    edited = {"pfs": PFS(), "mine": define(SOURCE.replace("1.0", "-3.0"))}
    with pytest.raises(ValueError, match="policy 'mine' has changed"):
        evaluate(edited, [0, 1], config=tiny, out=tmp_path)
    evaluate(edited, [0, 1], config=tiny, out=tmp_path, overwrite=True)
    assert episodes_run == [0, 0, 1, 1, 0, 1]


def test_weights_that_reset_reads_from_a_file_count(tiny, workspace):
    class Lazy:
        def reset(self, config, seed):
            self.weights = np.load("weights.npy")

        def act(self, observation):
            return self.weights

    np.save("weights.npy", np.arange(8))
    evaluate({"lazy": Lazy()}, [0], config=tiny, out="out")
    np.save("weights.npy", np.arange(8)[::-1])
    with pytest.raises(ValueError, match="policy 'lazy' has changed"):
        evaluate({"lazy": Lazy()}, [0], config=tiny, out="out")


def test_a_policy_that_never_ran_can_be_mended_in_place(tiny, tmp_path, episodes_run):
    broken = define(SOURCE.replace("x + LEVEL", "x + TYPO"))
    with pytest.warns(RuntimeWarning, match="NameError"):
        evaluate({"pfs": PFS(), "mine": broken}, [0], config=tiny, out=tmp_path)
    assert [(f.name, f.seed) for f in load_results(tmp_path).failures] == [("mine", 0)]
    mended = evaluate({"pfs": PFS(), "mine": define(SOURCE)}, [0], config=tiny, out=tmp_path)
    assert (mended.names, len(episodes_run)) == (["pfs", "mine"], 3)


def test_a_run_that_finished_nothing_leaves_the_folder_free(tiny, tmp_path):
    with pytest.raises(ValueError, match="ZeroDivisionError"):
        evaluate({"bad": lambda _: 1 / 0}, [0], config=tiny, out=tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_fault_of_the_env_is_neither_blamed_on_a_policy_nor_stored(tiny, tmp_path, monkeypatch):
    def reset(self, seed):
        raise RuntimeError("unset NUMBA_DISABLE_JIT")

    with monkeypatch.context() as patch:
        patch.setattr(Simulator, "reset", reset)
        with pytest.raises(ValueError, match=r"^the env cannot start on seed 0: .*DISABLE_JIT"):
            evaluate(["random"], [0], config=tiny, out=tmp_path)
    assert not list(tmp_path.iterdir())


def test_version_1_of_the_folders_files_opens(tmp_path):
    (tmp_path / "experiment.json").write_bytes((SAMPLES / "experiment-v1.json").read_bytes())
    with pytest.raises(ValueError, match="command is 'compare' there and 'paper' here"):
        Store(tmp_path, {"command": "paper"})
    with pytest.raises(ValueError, match="the simulator's code has changed"):
        Store(tmp_path, {"command": "compare", "seeds": [0, 1]})
    store = Store(tmp_path, {"command": "paper"}, overwrite=True)
    run = (SAMPLES / "run-v1.json").read_text()
    (tmp_path / "runs/abc.json").write_text(run)
    assert store.load("abc") == {"throughputs": [0.5, 0.25]}
    (tmp_path / "runs/abc.json").write_text(run.replace('"version": 1', '"version": 2'))
    with pytest.raises(ValueError, match="upgrade cellfree-gym"):
        store.load("abc")


def test_a_folder_of_e80863c_opens_but_does_not_resume_on_other_code(tmp_path):
    folder = shutil.copytree(SAMPLES / "e80863c", tmp_path / "out")
    facts = json.loads((folder / "experiment.json").read_text())["facts"]
    with pytest.raises(ValueError, match="the simulator's code has changed"):
        Store(folder, facts)
    store = Store(folder, facts, overwrite=True)
    runs = [store.load(path.stem) for path in folder.glob("runs/*.json")]
    results = load_results(SAMPLES.parents[1] / "evaluation/samples/e80863c/traffic")
    expected = [row for name in results.names for row in results.throughputs(name)[0].tolist()]
    assert sorted(run["throughputs"] for run in runs) == sorted(expected)


@pytest.mark.skipif(os.name != "posix", reason="uses signals")
def test_a_worker_leaves_ctrl_c_to_its_parent(tiny):
    parent = os.getpid()

    def interrupting(observation):
        if os.getpid() != parent:
            signal.raise_signal(signal.SIGINT)
        return np.ones(tiny.num_ues)

    try:
        results = evaluate({"mine": interrupting}, range(2), config=tiny, jobs=2)
    except KeyboardInterrupt:
        pytest.fail("a worker acted on Ctrl-C")
    assert results.values("mine", "sum_throughput").all()


@pytest.mark.parametrize("decorator", ["", "@dataclasses.dataclass"])
def test_a_comment_above_a_class_with_annotations_is_no_change(decorator):
    source = f"import dataclasses\n{decorator}\nclass Mine:\n    gain: float = 2.0"
    assert fingerprint(define(f"# A comment\n{source}")) == fingerprint(define(source))
    assert fingerprint(define(source.replace("2.0", "3.0"))) != fingerprint(define(source))


@pytest.mark.parametrize("edited", ["rules/deep/sums.py", "other/sums.py", "top.py"])
def test_an_edit_anywhere_in_an_installed_package_counts(edited, tmp_path, monkeypatch):
    def digest(release, level):
        package = tmp_path / release / "site-packages/lab"
        files = {"__init__.py": "", "rules/__init__.py": "class Mine: pass", edited: f"X = {level}"}
        for name, text in files.items():
            (package / name).parent.mkdir(parents=True, exist_ok=True)
            (package / name).write_text(text)
        monkeypatch.syspath_prepend(package.parent)
        try:
            return fingerprint(importlib.import_module("lab.rules").Mine())
        finally:
            del sys.modules["lab"], sys.modules["lab.rules"]
            _library.cache_clear()

    assert digest("a", 1) == digest("b", 1) != digest("c", 2)
