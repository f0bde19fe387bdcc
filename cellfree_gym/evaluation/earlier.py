"""A stored comparison that new policies join, without its own being run again."""

from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

import numpy as np

from cellfree_gym.evaluation.results import load_results
from cellfree_gym.evaluation.runner import PolicyEntry, Runner
from cellfree_gym.evaluation.setting import Setting
from cellfree_gym.interface.policy import make_policy
from cellfree_gym.report.scores import Model, StoredComparison

WITNESS = "random"
"""The policy whose stored episodes are played again. It has no settings, and is quick."""
_REPLAYS = 3
"""One must match. Another CPU rounds otherwise, which now and then sends an episode elsewhere."""
_TOLERANCE = 2e-4
"""In bit/s/Hz. It allows for files whose throughputs are rounded to four decimals."""


class EarlierComparison:
    """Reads a results.json, and refuses with `ValueError` what could not be paired with it."""

    def __init__(self, path: Path, out: Path | None) -> None:
        self._path, self.record = path, load_results(path)._record
        theirs, ours = self.record.versions.get("cellfree-gym"), version("cellfree-gym")
        if str(theirs).split(".")[:2] != ours.split(".")[:2]:  # A patch changes no result.
            raise self._refusal(f"it is from release {theirs!r:.40}, and this is {ours!r}")
        if WITNESS not in self.record.methods:
            raise self._refusal(
                f"it lacks {WITNESS!r}, whose episodes show that the simulator is the same"
            )
        if out is not None and out.resolve() == (path if path.is_dir() else path.parent).resolve():
            raise self._refusal("the output would replace it: choose another folder")

    def check(
        self, setting: Setting, burn_in_slots: int, seeds: list[int], names: list[str]
    ) -> None:
        """Refuse another experiment, by what is stored and then by playing an episode again."""
        record = self.record
        for name, theirs in record.config:
            if theirs != (ours := getattr(setting.config, name)):
                change = f"{name}={theirs!r}, not {ours!r}"
                raise self._refusal(f"it has {'another layout' if name == 'layout' else change}")
        if burn_in_slots != record.burn_in_slots:
            raise self._refusal(f"it has burn_in_slots={record.burn_in_slots}, not {burn_in_slots}")
        if missing := set(seeds).difference(record.seeds):
            raise self._refusal(f"it lacks seed {min(missing)}")
        if taken := [name for name in names if name in record.methods]:
            raise self._refusal(
                f"it has a policy {taken[0]!r} already: use NAME=POLICY for another name"
            )
        stored = record.methods[WITNESS][0].episodes
        if differing := stored[0].own_metrics.keys() ^ setting.metrics.keys():
            raise self._refusal(f"only one of the two has the metric {min(differing)!r}")

        setting = replace(setting, metrics={})
        runner = Runner(setting, burn_in_slots, jobs=1, cluster=None, progress=False)
        entry = PolicyEntry(WITNESS, make_policy(WITNESS), setting)
        for then in stored[:_REPLAYS]:
            for now in runner.run([entry], [then.seed], "").get(entry, ()):
                if np.allclose(now.throughputs, then.throughputs, rtol=0, atol=_TOLERANCE):
                    return
        raise self._refusal(
            f"{WITNESS!r} does not get its stored throughputs here, so the simulator, the physics "
            "or the env's wrappers differ"
        )

    def joined(self, new: StoredComparison, reference: str | None) -> StoredComparison:
        """The stored policies on the new record's seeds, and then the new ones."""
        old = self.record
        places = {seed: place for place, seed in enumerate(old.seeds)}
        methods = {
            name: [
                Model(episodes=[m.episodes[places[seed]] for seed in new.seeds], tuning=m.tuning)
                for m in models
            ]
            for name, models in old.methods.items()
        } | new.methods
        note = (
            f"Only {', '.join(new.methods)} ran here. The others' decision times are stored ones."
        )
        changes = {
            "methods": methods,
            "reference": reference if reference in methods else old.reference,
            "tuning_seeds": old.tuning_seeds or new.tuning_seeds,
            "network": [*new.network, note],
        }
        return StoredComparison.model_validate(dict(new) | changes)

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(f"cannot add to the comparison in {self._path}: {reason}")
