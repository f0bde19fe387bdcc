"""Finds the models that would score far better if their actions were taken the other way."""

from dataclasses import replace
from statistics import fmean

from cellfree_gym.evaluation.entrants import Arena, Entrant
from cellfree_gym.evaluation.measures.metrics import episode_metrics
from cellfree_gym.evaluation.record import Episode
from cellfree_gym.evaluation.trained.policy import TrainedPolicy

_EPISODES = 3
_FAR_BETTER = 1.1


def try_the_other_way(episodes: dict[Entrant, list[Episode]], arena: Arena) -> None:
    """Sample where the actions were deterministic, and the reverse, on the first few seeds."""
    others = {
        Entrant(entrant.name, flipped, arena.setting): entrant
        for entrant in episodes
        if isinstance(entrant.policy, TrainedPolicy) and (flipped := entrant.policy.flipped())
    }
    if not others:
        return
    config = arena.setting.config
    seeds = [episode.seed for episode in next(iter(episodes.values()))[:_EPISODES]]
    aside = replace(arena, failures=[], finishers=set())  # A model may have only one way after all.
    for other, runs in aside.run(list(others), seeds, "Acting the other way").items():
        entrant = others[other]
        theirs, ours = (
            fmean(episode_metrics(dict(e), config)["objective"] for e in some)
            for some in (runs, episodes[entrant][:_EPISODES])
        )
        if theirs > _FAR_BETTER * ours:
            way = runs[0].parameters["actions"]
            flag = way == "deterministic"
            entrant.cautions.append(
                f"with {way} actions its objective is {theirs:.3g} instead of {ours:.3g} on the "
                f"first seeds. For those, use Trained(model, deterministic={flag}) or "
                f"PATH:deterministic={str(flag).lower()}."
            )
