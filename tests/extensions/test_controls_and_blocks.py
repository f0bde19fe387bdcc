import numpy as np
import pytest
from scipy import special, stats

from cellfree_gym import Config, Layout, ObservationView, Simulator

ALL = ("schedule", "rate", "power")
ALONE = {"layout": Layout([[3.0]], [[1.0]]), "warmup_slots": 0}
SNR = 8 * 10**0.3


def started(**fields):
    simulator = Simulator(Config(**{"warmup_slots": 20} | fields))
    simulator.reset(0)
    return simulator


@pytest.mark.parametrize("backend", ["numba", "numpy"])
def test_zeros_in_the_new_columns_change_nothing(backend):
    fields = {"backend": backend, "num_ues": 12, "max_active": 5, "warmup_slots": 3}
    plain, zeros, scores_only = started(**fields), *(started(controls=ALL, **fields) for _ in "ab")
    for scores in np.random.default_rng(0).uniform(-1, 1, (5, 12)):
        expected = plain.step(scores)
        np.testing.assert_array_equal(zeros.step(np.outer(scores, [1, 0, 0]).ravel()), expected)
        np.testing.assert_array_equal(scores_only.step(scores), expected)
        np.testing.assert_array_equal(zeros.observation(), plain.observation())


def test_the_rate_control_scales_the_rate_and_leaves_the_memory_alone():
    plain, own = started(), started(controls=("schedule", "rate"))
    for action in np.random.default_rng(0).uniform(-1.5, 1.5, (20, 100, 2)):
        shown = ObservationView(own.observation(), own.config).allocated_rate
        expected, slot = plain.step(action[:, 0]), own.step(action.ravel())
        rates = shown * 4 ** np.clip(action[:, 1], -1, 1)
        np.testing.assert_array_equal(shown, expected.allocated_rates)
        np.testing.assert_allclose(slot.allocated_rates, rates)
        np.testing.assert_allclose(
            slot.service_rates, 0.9 * rates * (rates < slot.mutual_information)
        )


@pytest.mark.parametrize("backend", ["numba", "numpy"])
@pytest.mark.parametrize(("value", "factor"), [(-0.5, 0.1), (-7, 0.01), (1, 1)])
def test_the_power_control_scales_the_snr(backend, value, factor):
    full, own = (started(controls=("schedule", "power"), backend=backend, **ALONE) for _ in "ab")
    for _ in range(3):
        sinr = [2 ** s.step([1, a]).mutual_information - 1 for s, a in ((full, 0), (own, value))]
        np.testing.assert_allclose(sinr[1], factor * sinr[0], rtol=1e-4)


def test_an_action_of_another_shape_names_the_columns():
    with pytest.raises(ValueError, match="row of schedule, rate, power per UE, or 100 scores"):
        started(controls="power, rate, schedule").step(np.ones((100, 3)))


@pytest.mark.parametrize(
    ("fields", "slots"), [({}, 4000), ({"speed_mps": 310}, 4000), ({"backend": "numpy"}, 200)]
)
def test_one_ue_on_several_blocks_has_the_closed_form(fields, slots):
    # E[log2(1 + s·|ν|²)] = e^(1/s)·E1(1/s) / ln 2, and independent blocks divide the variance.
    simulator = started(resource_blocks=4, **ALONE | fields)
    found = [simulator.step([1]).mutual_information[0] for _ in range(slots)]
    mean = np.exp(1 / SNR) * special.exp1(1 / SNR) / np.log(2)
    variance = stats.expon.expect(lambda x: (np.log2(1 + SNR * x) - mean) ** 2)
    assert np.mean(found) == pytest.approx(mean, abs=4 * stats.sem(found))
    assert np.var(found) == pytest.approx(variance / 4, rel=6 / slots**0.5)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"mobility": "random_direction"}, "needs a speed_mps"),
        ({"mobility": "random_direction", "speed_mps": 1, **ALONE}, "fade but not move"),
        ({"controls": ["rate"]}, "must list 'schedule'"),
        ({"controls": ["schedule", "beam"]}, "may add 'rate', 'power', 'cluster', 'sleep'"),
        ({"controls": ALL, "action_mode": "mask"}, "cannot hold controls"),
        ({"association_period_slots": 5}, "needs association='conflict_graph'"),
        ({"association": "conflict_graph", "pilot_choice": "first_free"}, "all UEs one pilot"),
        ({"objective": "on_time"}, "set offered_bps"),
        ({"offered_bps": 1e12, "packet_bits": 1}, "use larger packets"),
        ({"speed_mps": 1, "num_ues": 10_000, "num_rus": 4000}, "with speed_mps"),
    ],
)
def test_a_pair_that_makes_no_sense_is_refused_by_name(fields, message):
    with pytest.raises(ValueError, match=message):
        Config(**fields)
