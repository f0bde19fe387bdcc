"""Turns what `evaluate` and the commands take as policies into `Policy` objects."""

import importlib
import inspect
import os
import re
import sys
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType
from typing import Any

from cellfree_gym.evaluation.trained import Trained, as_policy
from cellfree_gym.interface.policy import Policy, construct, make_policy, policy_names, suggestion
from cellfree_gym.jobs.payload import Failure
from cellfree_gym.report.scores import MAX_NAME_LENGTH

_LABELLED = re.compile(r"(?P<label>[^:=]+)=(?P<spec>.+)", re.DOTALL)
_WAY = re.compile(r"(?P<path>.+):(?P<way>deterministic *=[^:]*)", re.DOTALL)
_OBJECT = re.compile(r"(?P<module>[\w.]+|.+\.py):(?P<name>[^\W\d][\w.]*)(?::(?P<parameters>.*))?")
_WORDS = {"true": True, "false": False, "none": None, "null": None}


def gather_policies(policies: Any) -> list[tuple[str, Policy]]:
    """A name and a policy for each model."""
    if isinstance(policies, list | tuple) and all(isinstance(spec, str) for spec in policies):
        policies = parse_policies(policies)
    if not isinstance(policies, Mapping) or not policies:
        raise ValueError(
            'policies must be a dict such as {"mine": policy}, or a list such as ["pfs", "hfs"]'
        )
    gathered = []
    for name, given in policies.items():
        if not (isinstance(name, str) and _is_name(name)):
            raise ValueError(
                f"a policy's name must be text of 1 to {MAX_NAME_LENGTH} characters, "
                f"not {name!r:.60}"
            )
        models = given if isinstance(given, list | tuple) else [given]
        if not models:
            raise ValueError(f"policy {name!r} is an empty list of models")
        gathered += [(name, _policy(name, model)) for model in models]
    return gathered


def _is_name(name: str) -> bool:
    is_unicode = name.encode(errors="replace").decode() == name
    return is_unicode and bool(name.strip()) and len(name) <= MAX_NAME_LENGTH


def _policy(name: str, model: Any) -> Policy:
    if isinstance(model, str | os.PathLike):
        return parse_policy(os.fspath(model))
    try:
        return as_policy(model)
    except ValueError as error:
        raise ValueError(f"policy {name!r}: {error}") from error


def parse_policies(specs: Iterable[str]) -> dict[str, list[Policy]]:
    """Policies by label. `LABEL=SPEC` sets one, and specs with one label form one method."""
    methods: dict[str, list[Policy]] = {}
    seen = set()
    for text in specs:
        match = None if _exists(text) else _LABELLED.fullmatch(text)
        label, spec = match.groups() if match else (text, text)
        if (label, spec) in seen:
            raise ValueError(f"policy {text!r} is given twice")
        seen.add((label, spec))
        methods.setdefault(label, []).append(parse_policy(spec))
    return methods


def parse_policy(spec: str) -> Policy:
    """One of `pfs`, `pfs:v=10,a_max=100`, a saved model's path, or `module:object[:parameters]`.

    The module may lie in the current folder, or be the path of a .py file. A registered name
    wins over a file of that name, which `./name` reaches. `:deterministic=false` after a model's
    path samples its actions.
    """
    name, _, parameters = spec.partition(":")
    if name in policy_names():
        return as_policy(make_policy(name, **_parameters(parameters)))
    if spec.endswith(".py"):
        raise ValueError(f"name the scheduler in {spec}, as in {spec}:MyScheduler")
    if _exists(spec):
        return _load_model(Path(spec).expanduser())
    if (match := _WAY.fullmatch(spec)) and _exists(match["path"]):
        return _load_model(Path(match["path"]).expanduser(), match["way"])
    if match := _OBJECT.fullmatch(spec):
        return _import_policy(match["module"], match["name"], _parameters(match["parameters"]))
    if "/" in name or os.sep in name or Path(name).suffix:
        raise ValueError(f"policy {spec!r}: there is no such file or folder")
    return make_policy(name)  # Raises, with the names that exist.


def _exists(text: str) -> bool:
    # Unlike Path's methods, these do not raise for a name that is too long or holds a NUL.
    return os.path.exists(os.path.expanduser(text))  # noqa: PTH110, PTH111


def _parameters(text: str | None) -> dict[str, Any]:
    pairs = text.split(",") if text else []
    return parse_assignments(pairs, "parameters are written as in pfs:v=10,a_max=100")


def _load_model(path: Path, way: str | None = None) -> Policy:
    for loader in entry_points(group="cellfree_gym.loaders"):
        model = loader.load()(path)
        if model is None:
            continue
        try:
            if way:
                if isinstance(model, Policy):
                    raise ValueError("it is a scheduler, with one way to act")
                trained = model if isinstance(model, Trained) else Trained(model)
                model = replace(trained, deterministic=_parameters(way)["deterministic"])
            return as_policy(model)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from error
    raise ValueError(
        f"{path} is no saved model: give what `cellfree-gym train` wrote, "
        "or a Stable-Baselines3 .zip"
    )


def _import_policy(source: str, name: str, parameters: dict[str, Any]) -> Policy:
    thing: Any = _import(source)
    for part in name.split("."):
        if not hasattr(thing, part):
            raise ValueError(f"{source} has no {name!r}. {suggestion(part, dir(thing))}".strip())
        thing = getattr(thing, part)
    if parameters or inspect.isclass(thing):
        if not callable(thing):
            raise ValueError(f"{source}:{name} is no class, so it takes no parameters")
        try:
            thing = construct(f"{source}:{name}", thing, parameters)
        except ValueError:
            raise
        except Exception as error:
            raise ValueError(f"{source}:{name} raised {Failure.of(error).message}") from error
    return as_policy(thing)


def _import(source: str) -> ModuleType:
    file = Path(source).expanduser().resolve() if source.endswith(".py") else None
    if file and not file.is_file():
        raise ValueError(f"{source}: there is no such file")
    folder, name = (file.parent, file.stem) if file else (Path.cwd(), source)
    # Last on the path, so that a file in the folder cannot replace a library.
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    importlib.invalidate_caches()
    try:
        module = importlib.import_module(name)
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and f"{name}.".startswith(f"{error.name}."):
            raise ValueError(
                f"{name!r} is neither a policy's name nor a module, installed or in {folder}. "
                f"{suggestion(name, policy_names())}".strip()
            ) from None
        raise ValueError(f"importing {source} raised {Failure.of(error).message}") from error
    meant = folder / f"{name}.py"
    if (
        meant.is_file()
        and Path(getattr(module, "__file__", None) or "").resolve() != meant.resolve()
    ):
        raise ValueError(f"{meant} has the name of another module, {name!r}: rename the file")
    return module


def parse_assignments(pairs: Iterable[str], usage: str) -> dict[str, Any]:
    """Read NAME=VALUE pairs, with numbers, True, False and None as such. The last one wins."""
    values = {}
    for pair in pairs:
        name, _, text = (part.strip() for part in pair.partition("="))
        if not name or not text:
            raise ValueError(f"cannot read {pair!r}: {usage}")
        values[name] = _value(text)
    return values


def _value(text: str) -> object:
    for number in (int, float):
        with suppress(ValueError):
            return number(text)
    return _WORDS.get(text.lower(), text)
