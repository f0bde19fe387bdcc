import math

import numpy as np
import pytest
from scipy import special

from cellfree_baselines import optimum
from cellfree_gym import Config, Layout


def test_a_lone_ues_best_rate_has_the_closed_form():
    # r·exp(−(2^r − 1)/s) is largest at r = W(s) / ln 2, with Lambert's W.
    snr = 8 * 10
    rate = special.lambertw(snr).real / math.log(2)
    found = optimum.best_service(Config(layout=Layout([[10.0]], [[0.0]]), warmup_slots=0), 5000)
    assert found.item() == pytest.approx(0.9 * rate * math.exp(-(2**rate - 1) / snr), rel=0.03)


@pytest.mark.parametrize(
    ("alpha", "together", "expected"),
    [
        (0, 0.3, [3, 0]),
        (1, 0.3, [1.5, 0.5]),
        (math.inf, 0.3, [0.75, 0.75]),
        (math.inf, 0.9, [0.9] * 2),
    ],
)
def test_the_best_mix_by_hand(alpha, together, expected):
    service = np.array([[3, 0], [0, 1], [together, together]])
    np.testing.assert_allclose(optimum.best_mix(service, alpha), expected, atol=1e-3)


def test_no_policy_passes_the_bound(capsys, monkeypatch):
    evaluate = optimum.evaluate
    monkeypatch.setattr(optimum, "evaluate", lambda *a, **k: evaluate(*a, **k | {"jobs": 1}))
    optimum.main(["random", "greedy"], slots=500, episodes=3)
    best, random, greedy = (
        float(row.split("|")[2]) for row in capsys.readouterr().out.splitlines()[2:]
    )
    assert random < greedy < best < 1.3 * greedy
