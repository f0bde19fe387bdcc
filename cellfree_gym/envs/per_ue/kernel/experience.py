"""What a UE's past slots say: the rate that it usually has, and the formula's error for it."""

import math

from cellfree_gym.envs.per_ue.kernel.board import Sheet
from cellfree_gym.kernel.compiler import (
    LANES,
    expm1,
    larger,
    load,
    log,
    short_loops,
    smaller,
    stage,
    store,
    total,
    where,
)

LEAST_RATE, LARGEST_RATE = 2.0**-13, 40.0
"""In bit/s/Hz. Between them, the SINR that a rate needs is safe in 32 bits."""
_LOG_2 = math.log(2)
_RATE_INERTIA_SAMPLES = 40
_SLOPE = 3
"""About how far the logit of a chance falls when the SINR needed grows e-fold."""
_PRIOR_EVIDENCE = (_SLOPE * 0.3) ** -2
"""The formula's error for one UE is about 0.3 in ln SINR."""
_MOST_EVIDENCE, _LARGEST_ERROR, _LARGEST_RATIO = 100.0, 8.0, 1e12
_HOPELESS_CHANCE, _PARDON = 0.3, 0.15


@stage
def follow_rates(sheet: Sheet) -> None:
    """An allocated rate wanders with the luck of its samples, and sets that chase it do worse."""
    short_loops()
    for ue in range(0, len(sheet.rate), LANES):
        usual = load(sheet.usual_rate, ue)
        rate = smaller(larger(load(sheet.rate, ue), LEAST_RATE), LARGEST_RATE)
        step = load(sheet.active, ue) * (rate - usual) / _RATE_INERTIA_SAMPLES
        usual = where(usual > LEAST_RATE, usual + step, rate)
        store(usual, sheet.usual_rate, ue)
        store(log(usual), sheet.log_usual_rate, ue)
        store(expm1(_LOG_2 * usual), sheet.usual_sinr, ue)


@stage
def correct_errors(sheet: Sheet, num_ues: int) -> None:
    """Learn from the outages of the slot that has just been assessed.

    It is a Newton step of a logistic regression, on one error for each UE and a common one. Only a
    transmission corrects an error, so it also sinks while a hopeless UE is left out.
    """
    short_loops()
    all_surprise, all_evidence = 0.0, num_ues * _PRIOR_EVIDENCE
    for ue in range(0, len(sheet.error), LANES):
        rate, chance = load(sheet.tried_rate, ue), load(sheet.chance, ue)
        ratio = expm1(_LOG_2 * smaller(rate, LARGEST_RATE)) / load(sheet.usual_sinr, ue)
        ratio = smaller(ratio, _LARGEST_RATIO)
        odds = ratio * ratio * ratio  # To the power `_SLOPE`
        expected = chance / (chance + (1 - chance) * odds + 1e-30)
        surprise = where(rate > 0, (expected - load(sheet.served, ue)) * (1 / _SLOPE), 0.0)
        evidence = load(sheet.evidence, ue) + where(rate > 0, expected * (1 - expected), 0.0)
        evidence = smaller(evidence, _MOST_EVIDENCE)
        pardon = where(chance < _HOPELESS_CHANCE, _PARDON * load(sheet.neglected, ue), 0.0)
        error = load(sheet.error, ue) - pardon + surprise / (_PRIOR_EVIDENCE + evidence)
        store(evidence, sheet.evidence, ue)
        store(error, sheet.error, ue)
        all_surprise += total(surprise)
        all_evidence += total(evidence)
    for ue in range(0, len(sheet.error), LANES):
        error = load(sheet.error, ue) + all_surprise / all_evidence
        store(smaller(larger(error, -_LARGEST_ERROR), _LARGEST_ERROR), sheet.error, ue)
