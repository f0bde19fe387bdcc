"""`evaluate`: runs policies on the same seeds."""

import itertools
import json
import numbers
import os
import platform
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import nullcontext, suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, entry_points, version
from pathlib import Path
from typing import Any

import numpy as np

from cellfree_gym.base.seeds import TUNING_SEEDS
from cellfree_gym.config import Config
from cellfree_gym.config_files import config_to_dict
from cellfree_gym.evaluation.earlier import EarlierComparison
from cellfree_gym.evaluation.policies import gather_policies
from cellfree_gym.evaluation.results import OUTPUTS, Results
from cellfree_gym.evaluation.runner import Episodes, PolicyEntry, Runner
from cellfree_gym.evaluation.setting import Setting, choose_setting
from cellfree_gym.interface.metrics import usual_reference
from cellfree_gym.jobs.fingerprint import fingerprint
from cellfree_gym.jobs.store import MAX_BYTES, Store, locked
from cellfree_gym.jobs.tasks import check_workers
from cellfree_gym.layout import DoubtWarning
from cellfree_gym.network.drop import draw_layout
from cellfree_gym.network.plausibility import describe_network, network_doubts, warn_of_doubts
from cellfree_gym.physics import Uplink
from cellfree_gym.report.scores import (
    MAX_SEED,
    Model,
    StoredComparison,
    count_lengths,
    describe_failures,
    seeds_by_layout,
)

MAX_EPISODES = 100_000
USUAL_SEEDS = range(20)

_LIBRARIES = ("cellfree-gym", "numpy", "scipy", "numba", "gymnasium", "torch", "stable-baselines3")
_BYTES_PER_THROUGHPUT, _BYTES_PER_COUNT, _BYTES_PER_EPISODE = 22, 7, 400


def evaluate(
    policies: Mapping[str, Any] | Sequence[str],
    seeds: Iterable[int] = USUAL_SEEDS,
    *,
    env: str | Callable[[], Any] | None = None,
    config: Config | None = None,
    physics: Uplink | None = None,
    reference: str | None = None,
    burn_in_slots: int = 0,
    tune: bool = False,
    tuning_episodes: int = 10,
    jobs: int | None = 1,
    cluster: str | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool = True,
    metrics: Mapping[str, Callable[[dict[str, Any]], Any]] | None = None,
    against: str | os.PathLike[str] | None = None,
    **fields: Any,
) -> Results:
    """Run each policy for one episode on each seed, and so on the same layouts.

    Each episode gets a fresh copy of its policy. A policy that raises is left out, with a warning
    and an entry in `Results.failures`; if all do, that is a `ValueError`.

    Args:
        policies: by name, a `Policy`, a Stable-Baselines3 model, a function of the observation,
            a `Trained`, a spec such as "pfs:v=10", or a list of these, which counts as several
            trained models of one method. A list of specs serves in place of the dict.
        seeds: one for each episode. Test seeds are below 1,000,000.
        env: the task, as an id or as a function that returns an env, wrapped or not.
        config: the experiment. `fields` override it, as in `gym.make`. By default that of `env`,
            or else of the envs that the models were trained on, or else the paper's.
        physics: your own steps of the slot, for all policies.
        reference: the name that differences are taken from. By default the objective's own
            scheduler, such as PFS, if it takes part, and else the first policy.
        burn_in_slots: how many of each episode's slots the metrics leave out, from its start.
        tune: first pick the best of each policy's `candidates`, on `tuning_episodes` tuning seeds.
        jobs: local processes; None or -1 is one per core.
        cluster: the address of a Dask scheduler, to use in place of local processes.
        out: a folder for each finished run and the tables. The same call resumes from it.
        overwrite: take over a folder that holds another experiment.
        progress: show a progress bar on standard error.
        metrics: your own, by name. Each is a function from an episode's infos, with every key
            stacked over the slots after the burn-in, to one number.
        against: a results.json of this minor release, or its folder. The policies join those
            stored there, which are not run again. It gives the tuning seeds, and the defaults of
            the task, seeds, burn-in and reference. Another task or simulator is refused.
    """
    gathered = gather_policies(policies)
    earlier = None
    if against is not None:
        earlier = EarlierComparison(Path(against), None if out is None else Path(out))
        stored = earlier.record
        config = stored.config if env is None and config is None else config
        seeds = stored.seeds if seeds is USUAL_SEEDS else seeds
        burn_in_slots = burn_in_slots or stored.burn_in_slots
        tuning_episodes = len(stored.tuning_seeds) or tuning_episodes
    models = [policy for _, policy in gathered]
    setting = choose_setting(env, config, physics, fields, models, metrics)
    config = setting.config
    seeds = _checked_seeds(seeds)
    burn_in_slots = _whole("burn_in_slots", burn_in_slots, 0, config.episode_slots - 1)
    tuning_episodes = _whole("tuning_episodes", tuning_episodes, 1, MAX_EPISODES)
    tuning_seeds = list(TUNING_SEEDS[:tuning_episodes]) if tune else []
    if shared := set(seeds).intersection(tuning_seeds):
        raise ValueError(f"seed {min(shared)} would serve both tuning and testing")
    check_workers(jobs, cluster)
    draw_layout(config, np.random.default_rng(seeds[0]))  # A bad site fails before any work.
    entries = [PolicyEntry(name, policy, setting) for name, policy in gathered]
    names = list(dict.fromkeys(entry.name for entry in entries))
    known = [*(earlier.record.methods if earlier else ()), *names]
    if reference is not None and reference not in known:
        raise ValueError(f"the reference {reference!r} is not among {', '.join(map(repr, known))}")
    if earlier:
        earlier.check(setting, burn_in_slots, seeds, names)

    if out is not None:
        stored_models = sum(map(len, earlier.record.methods.values())) if earlier else 0
        _check_file_size(setting, (len(entries) + stored_models) * len(seeds))
    warn_of_doubts(config)

    runner = Runner(setting, burn_in_slots, jobs, cluster, progress)
    quiet = warnings.catch_warnings(action="ignore", category=DoubtWarning)  # Once is enough.
    with quiet, nullcontext() if out is None else locked(Path(out)):
        if out is not None:
            facts = _facts(runner, entries, seeds, tuning_seeds)
            runner.store = Store(Path(out), facts, outputs=OUTPUTS, overwrite=overwrite)
        try:
            if tune:
                entries = runner.tune(entries, tuning_seeds)
            episodes = runner.run(entries, seeds, "Comparing")
            runner.check_sampling(episodes, seeds)
            if runner.store:
                for name in set(names) - runner.finishers:
                    runner.store.forget(_policy_fact(name))
        finally:
            if runner.store:
                runner.store.release_if_empty()
        _report_failures(runner, all_failed=not episodes)
        record = _record(episodes, runner, seeds, tuning_seeds, reference)
        results = Results(earlier.joined(record, reference) if earlier else record)
        if out is not None:
            results.save(out, overwrite=True)
    return results


def _record(
    episodes: Episodes,
    runner: Runner,
    seeds: list[int],
    tuning_seeds: list[int],
    reference: str | None,
) -> StoredComparison:
    config = runner.setting.config
    methods: dict[str, list[Model]] = {}
    for entry, runs in episodes.items():
        runs = [e.model_copy(update={"cautions": e.cautions + entry.cautions}) for e in runs]
        methods.setdefault(entry.name, []).append(Model(episodes=runs, tuning=entry.trials))
    played = map(np.random.default_rng, seeds_by_layout(config, seeds))
    powers: list[Any] = [draw_layout(config, rng).tx_power_dbm for rng in played]
    return StoredComparison(
        versions=_versions(),
        config=config,
        physics=runner.setting.describe_physics(),
        network=describe_network(config),
        doubts=network_doubts(config),
        tx_power_range_dbm=[] if None in powers else [min(powers), max(powers)],
        seeds=seeds,
        tuning_seeds=tuning_seeds if any(entry.trials for entry in episodes) else [],
        burn_in_slots=runner.burn_in_slots,
        reference=reference if reference in methods else _find_reference(episodes, config),
        failures=runner.failures,
        methods=methods,
    )


def _checked_seeds(seeds: Iterable[int]) -> list[int]:
    if not isinstance(seeds, Iterable):
        raise ValueError(f"seeds={seeds!r}: must be several seeds, such as range(20)")
    listed = list(itertools.islice(seeds, MAX_EPISODES + 1))
    if not 1 <= len(listed) <= MAX_EPISODES:
        raise ValueError(f"a comparison takes 1 to {MAX_EPISODES:,} seeds")
    listed = [_whole("seed", seed, 0, MAX_SEED) for seed in listed]
    if len(set(listed)) < len(listed):
        raise ValueError("a seed is given twice, which would make the intervals too narrow")
    return listed


def _whole(name: str, value: object, least: int, most: int) -> int:
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not is_whole or not least <= int(value) <= most:  # type: ignore[call-overload]
        raise ValueError(f"{name}={value!r}: must be a whole number from {least} to {most:,}")
    return int(value)  # type: ignore[call-overload,no-any-return]


def _check_file_size(setting: Setting, episodes: int) -> None:
    """Refuse before the work what would not fit into results.json after it."""
    config = setting.config
    counts = sum(map(max, count_lengths(config).values()))
    size = 2 * _BYTES_PER_THROUGHPUT * config.num_ues + _BYTES_PER_COUNT * counts
    size += sum(len(json.dumps(name)) + _BYTES_PER_THROUGHPUT for name in setting.metrics)
    size = episodes * (size + _BYTES_PER_EPISODE)
    size += len(json.dumps(config_to_dict(config)))
    if size > MAX_BYTES:
        raise ValueError(
            f"results.json would take about {size / 2**20:,.0f} MiB, but the limit is "
            f"{MAX_BYTES // 2**20} MiB: split the policies or seeds over several folders"
        )


def _facts(
    runner: Runner, entries: list[PolicyEntry], seeds: list[int], tuning_seeds: list[int]
) -> dict[str, Any]:
    config = runner.setting.config
    facts = {
        "command": "compare",
        # As a list, a tuple would count as something that may grow.
        **{name: ",".join(v) if isinstance(v, tuple) else v for name, v in config},
        "layout": config.layout and fingerprint(config.layout),
        **runner.setting.code(),
        "burn_in_slots": runner.burn_in_slots,
        "the number of tuning episodes": len(tuning_seeds),
        "seeds": seeds,
    }
    for name, models in itertools.groupby(entries, key=lambda entry: entry.name):
        facts[_policy_fact(name)] = fingerprint([model.identity for model in models])
    return facts


def _policy_fact(name: str) -> str:
    return f"policy {name!r}"


def _report_failures(runner: Runner, all_failed: bool) -> None:
    lines = describe_failures(runner.failures)
    if all_failed:
        error = ValueError("\n".join(lines))
        error.add_note(runner.failures[0].traceback)
        raise error
    for line in lines:
        warnings.warn(line, RuntimeWarning, stacklevel=3)


def _find_reference(entries: Iterable[PolicyEntry], config: Config) -> str:
    """The objective's own scheduler, found by its name or else by its class."""
    policies = {entry.name: entry.policy for entry in entries}
    wanted = usual_reference(config)
    found = [name for name in policies if name.lower() == wanted]
    for entry in entry_points(group="cellfree_gym.policies", name=wanted):
        package = entry.module.partition(".")[0]
        for name, policy in policies.items():
            kind = type(policy)
            if (kind.__module__.partition(".")[0], kind.__name__) == (package, entry.attr):
                found.append(name)
    return next(iter(found or policies))


@cache
def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for library in _LIBRARIES:
        with suppress(PackageNotFoundError):
            versions[library] = version(library)
    return versions
