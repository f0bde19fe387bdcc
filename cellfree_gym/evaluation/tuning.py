"""Replaces each policy that offers `candidates` by the best of them on the tuning seeds."""

from collections.abc import Sequence
from statistics import fmean
from typing import Any

from cellfree_gym.config import Config
from cellfree_gym.evaluation.entrants import Arena, Entrant
from cellfree_gym.evaluation.measures.metrics import SHARE_OBJECTIVES, episode_metrics
from cellfree_gym.evaluation.record import Episode, Trial
from cellfree_gym.evaluation.trained.policy import as_policy
from cellfree_gym.jobs.failure import Failure


def tune_entrants(entrants: Sequence[Entrant], arena: Arena, seeds: Sequence[int]) -> list[Entrant]:
    config = arena.setting.config
    candidates: dict[Entrant, list[Entrant]] = {}
    goals: dict[Entrant, Config] = {}
    for entrant in entrants:
        if not hasattr(entrant.policy, "candidates"):
            continue
        try:
            variants = entrant.parcel.open().candidates(config)
            goals[entrant] = _goal(getattr(entrant.policy, "objective", None), config)
            candidates[entrant] = [
                Entrant(entrant.name, as_policy(v), arena.setting) for v in variants
            ]
        except Exception as error:
            arena.fail(entrant.name, None, Failure.of(error))
    contests = {entrant: group for entrant, group in candidates.items() if len(group) > 1}
    episodes = arena.run([c for group in contests.values() for c in group], seeds, "Tuning")
    chosen = []
    for entrant in arena.survivors(entrants):
        best = (candidates.get(entrant) or [entrant])[0]
        if group := contests.get(entrant):
            trials = [_trial(episodes[candidate], goals[entrant]) for candidate in group]
            best, _ = max(zip(group, trials, strict=True), key=lambda pair: pair[1].score)
            best.trials = trials
        chosen.append(best)
    return chosen


def _goal(objective: Any, config: Config) -> Config:
    """Among the means of throughputs a policy keeps its own, so that HFS stays max-min."""
    if objective is None or objective == "on_time" or config.objective in SHARE_OBJECTIVES:
        return config
    return config.replace(objective=objective)


def _trial(episodes: list[Episode], goal: Config) -> Trial:
    scores = (episode_metrics(dict(episode), goal)["objective"] for episode in episodes)
    return Trial(parameters=episodes[0].parameters, score=fmean(scores))
