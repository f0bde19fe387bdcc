"""Programs written against a release keep working: nothing that it promised is dropped.

samples/interface-v2.toml lists the public interface of release 0.2.0. Additions pass.
samples/specs-v2.json has env specs that it stored, as a dataset would.
"""

import inspect
import json
import tomllib
from functools import cache, reduce
from importlib import import_module
from importlib.metadata import entry_points
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import typer
from gymnasium.envs.registration import EnvSpec

import cellfree_gym
from cellfree_gym import Config
from cellfree_gym.cli.app import _app

SAMPLES = Path(__file__).parent / "samples"
PROMISED = tomllib.loads((SAMPLES / "interface-v2.toml").read_text("utf-8"))
SPECS = json.loads((SAMPLES / "specs-v2.json").read_text("utf-8"))
SMALL = "CellFreeUL-Small-v0"


def find(path):
    """The object that "module:name.member" names."""
    module, _, names = path.partition(":")
    return reduce(getattr, names.split("."), import_module(module))


def arguments_of(function):
    """As in a signature without types: ["a", "b=1", "*", "c=None", "**"]."""
    words = []
    for name, argument in inspect.signature(function).parameters.items():
        if argument.kind == argument.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        if argument.kind in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD):
            words.append("*" if argument.kind == argument.VAR_POSITIONAL else "**")
        elif name != "self":
            words.append(
                name if argument.default is argument.empty else f"{name}={argument.default!r}"
            )
    return words


def broken_calls(then, now):
    """The arguments, as `arguments_of` gives them, that make a call of `then` go wrong `now`."""

    def by_position(words):
        return words[: min([words.index(w) for w in ("*", "**") if w in words], default=None)]

    def name(word):
        return word.partition("=")[0]

    dropped = [w for w in then if w != "*" and w not in now and w not in map(name, now)]
    places = list(map(name, by_position(now)))
    moved = [w for n, w in enumerate(by_position(then)) if places[n : n + 1] != [name(w)]]
    required = [w for w in now if w.isidentifier() and w not in then]
    return sorted({*dropped, *moved, *required})


def options_of(command):
    """Each spelling of a command's options, with its default unless that is nothing."""
    parameters = typer.main.get_command(_app(command)).commands[command].params
    words = []
    for option in parameters:
        default = getattr(option.default, "value", option.default)
        ending = "" if default is None or default is False else f"={default}"
        ending += " ..." if option.multiple or option.nargs == -1 else ""
        spellings = option.opts + option.secondary_opts
        words += [(word if word.startswith("-") else "ARGUMENT") + ending for word in spellings]
    return words


def plain(value):
    """A config's value as the list holds it. A layout is its gains."""
    value = value.snr_db.tolist() if isinstance(value, cellfree_gym.Layout) else value
    return "None" if value is None else json.loads(json.dumps(value))


@cache
def examples():
    """An instance of each kind whose members are promised."""
    env = gym.make("CellFreeUL-Traffic-v0", num_ues=4, warmup_slots=2, backend="numpy").unwrapped
    info = env.reset(seed=0)[1]

    def failing(_):
        raise ZeroDivisionError

    short = {"backend": "numpy", "episode_slots": 2, "warmup_slots": 2, "progress": False}
    results = cellfree_gym.evaluate({"pfs": "pfs", "failing": failing}, [0], env=SMALL, **short)
    schedulers = {name: cellfree_gym.make_policy(name) for name in ("pfs", "hfs")}
    for scheduler in schedulers.values():
        scheduler.reset(results.config, 0)
    return schedulers | {
        "env": env,
        "info": info,
        "config": env.config,
        "layout": env.layout,
        "site": cellfree_gym.Site([[0, 0], [30, 0]], [[9, 9]]),
        "layout_set": cellfree_gym.LayoutSet([env.layout]),
        "simulator": env.simulator,
        "slot": env.simulator.step(np.ones(4)),
        "view": cellfree_gym.ObservationView,
        "results": results,
        "estimate": results.estimate("pfs"),
        "failure": results.failures[0],
        "episodes_csv": results.to_dataframe(),
    }


@pytest.mark.parametrize(
    ("now", "broken"),
    [
        ("a, b=1, *, c=2, **", ""),
        ("a=0, b=1, c=2, d=3, *, e=4, **", ""),
        ("x, b=1, *, c=2, **", "a x"),
        ("a, d=3, b=1, *, c=2, **", "b=1"),
        ("a, *, b=1, c=2, **", "b=1"),
        ("a, b=5, *, c, **", "b=1 c c=2"),
        ("a, b=1, *, d", "** c=2 d"),
    ],
)
def test_a_changed_signature_is_told_from_an_extended_one(now, broken):
    assert broken_calls(["a", "b=1", "*", "c=2", "**"], now.split(", ")) == broken.split()


def test_names_are_kept():
    for module, names in PROMISED["names"].items():
        assert set(names.split()) - set(import_module(module).__all__) == set(), module
    for path, value in PROMISED["constants"].items():
        assert repr(find(path)) == value


def test_arguments_keep_their_names_places_and_defaults():
    faults = {p: broken_calls(w, arguments_of(find(p))) for p, w in PROMISED["arguments"].items()}
    assert {path: words for path, words in faults.items() if words} == {}


def test_the_keywords_behind_two_stars_are_kept():
    shared = {"env": SMALL, "config": None, "physics": None, "render_mode": None, "max_active": 2}
    per_ue = shared | {"team_reward": True, "num_threads": 1}
    envs = [
        gym.make("CellFreeUL-v0", **shared),
        gym.make_vec("CellFreeUL-v0", 1, num_threads=1, autoreset_mode="SameStep", **shared),
        cellfree_gym.parallel_env(**per_ue),
        cellfree_gym.PerUeVectorEnv(**per_ue),
        find("cellfree_gym.sb3:PerUeVecEnv")(**per_ue),
    ]
    assert [env.unwrapped.config.max_active for env in envs] == [2] * len(envs)


def test_the_options_of_load_layout_are_kept(tmp_path):
    """An unknown one is refused before the file is missed."""
    values = {"noise_dbm": -94, "torus_side_m": 50, "no_link": -200, "axes": "ue,ru"}
    for option in PROMISED["options"]["load_layout"].split():
        with pytest.raises(FileNotFoundError):
            cellfree_gym.load_layout(tmp_path / "no.npz", **{option: values.get(option, "mine")})


@pytest.mark.filterwarnings("ignore:policy 'failing' failed")
def test_members_are_kept():
    for kind, names in PROMISED["members"].items():
        thing = examples()[kind]
        has = thing.__contains__ if kind in ("info", "episodes_csv") else dir(thing).__contains__
        assert [name for name in names.split() if not has(name)] == [], kind


@pytest.mark.parametrize("task", PROMISED["tasks"])
def test_a_task_keeps_its_config(task):
    config = gym.make(task).unwrapped.config
    promised = PROMISED["defaults"] | PROMISED["tasks"][task]
    assert {name: plain(getattr(config, name)) for name in promised} == promised
    assert gym.spec(task).vector_entry_point


def test_config_fields_keep_their_defaults_and_choices():
    assert {n: plain(getattr(Config(), n)) for n in PROMISED["defaults"]} == PROMISED["defaults"]
    needs = {"on_time": {"offered_bps": 1e6}, "random_direction": {"speed_mps": 1}}
    for name, choices in PROMISED["choices"].items():
        for choice in choices:
            config = Config(**{name: choice}, **needs.get(str(choice), {}))
            assert plain(getattr(config, name)) == choice


def test_entry_points_are_kept():
    for group, names in PROMISED["entry_points"].items():
        assert all(callable(entry_points(group=group)[name].load()) for name in names.split())


@pytest.mark.parametrize("command", PROMISED["commands"])
def test_a_command_keeps_its_options(command):
    assert set(PROMISED["commands"][command]) - set(options_of(command)) == set()


@pytest.mark.parametrize("name", SPECS)
def test_a_stored_spec_makes_its_env(name):
    then = SPECS[name]
    spec = EnvSpec.from_json(json.dumps(then["spec"]))
    env = gym.make_vec(spec) if name == "vector" else gym.make(spec)
    promised = PROMISED["defaults"] | then["config"]
    assert {field: plain(getattr(env.unwrapped.config, field)) for field in promised} == promised
    assert list(env.observation_space.shape) == then["observation"]
    assert list(env.action_space.shape) == then["action"]
    assert all(part.name in str(env) for part in spec.additional_wrappers)
