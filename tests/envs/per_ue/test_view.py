"""What an agent sees and earns, against the formulas in plain NumPy and against the simulator."""

import copy
import math

import numpy as np
import pytest
from scipy import stats

from cellfree_gym import Config, ObservationView, Simulator
from cellfree_gym.envs.per_ue.engine import Engine
from cellfree_gym.envs.per_ue.spaces import BOUND, COLUMNS
from cellfree_gym.interface.interference import estimate_nulling, find_neighbourhood

HALF = Config(num_ues=50, max_active=20, num_rus=6, area_side_m=35.4, warmup_slots=100)


def started(config=HALF, seed=0, **fields):
    engine = Engine(1, config=config, **fields)
    engine.reset(seed)
    return engine


def columns(engine):
    return dict(zip(COLUMNS, engine.observations().T.astype(float), strict=True))


def view_of(engine):
    return ObservationView(engine.env_observations[0], engine.config)


def step(engine, actions):
    return engine.step(actions, lambda _, credits, info: (credits, info))


def play_randomly(engine, slots):
    rng = np.random.default_rng(0)
    for _ in range(slots):
        actions = rng.uniform(-1, 1, (engine.num_agents, *(engine.action_space.shape or [1])))
        before = columns(engine)
        yield before, actions, *step(engine, actions)


def test_probabilities_costs_and_the_price_follow_their_formulas():
    engine = started(controls=("schedule", "power"))
    list(play_randomly(engine, 30))
    actions = np.column_stack([np.ones(50), np.linspace(-0.5, 0.2, 50)])
    errors = engine._agents._networks[0].error[:50].copy()
    step(engine, actions)
    seen, view = columns(engine), view_of(engine)
    powers = view.active * 10 ** (2 * np.minimum(actions[:, 1], 0))
    around = find_neighbourhood(view, HALF)
    residual = estimate_nulling(around, 0.7, 0.8).residual
    sinr = (2 ** np.exp(seen["rate"]) - 1) * np.exp(errors) / np.where(view.active, powers, 1)

    def probabilities(powers):
        heard = around.background + np.einsum("kn,knl->kl", powers[around.neighbours], residual)
        inverse = (2.8 + 1.1 * heard) * around.beams / around.signal
        margins = (1.2 * around.beams * around.serving / (1 + sinr[:, None] * inverse)).sum(axis=1)
        return margins**4 / (1 + margins**4)

    utility, now, costs = np.exp(seen["marginal_utility"]), probabilities(powers), np.zeros(50)
    for ue, own in enumerate(np.eye(50, dtype=bool)):
        flipped = probabilities(np.where(own, ~view.active[ue], powers))
        costs[ue] = (utility * abs(flipped - now)) @ (view.active & ~own)
    assert view.active.sum() == 20
    assert seen["success_probability"] == pytest.approx(now, abs=1e-4)
    assert seen["interference_cost"] == pytest.approx(np.minimum(costs / utility, BOUND), abs=1e-3)
    assert seen["power"][view.active] == pytest.approx(np.minimum(actions[view.active, 1], 0))
    price = np.sort(utility * now - costs)[-21] - engine._agents.state.rebate[0]
    assert seen["price"] * utility == pytest.approx([max(price, 0)] * 50, abs=1e-3)


def test_the_credit_is_the_weighted_service_less_cost_and_price():
    engine = started()
    totals = 100 * view_of(engine).throughput.astype(float)
    for before, _, credits, info in play_randomly(engine, 20):
        after, utility = columns(engine), np.exp(before["marginal_utility"])
        gain = utility * info["service_rates"] / (HALF.data_share * np.exp(before["rate"]))
        costs = (
            after["interference_cost"] * np.exp(after["marginal_utility"])
            + before["price"] * utility
        )
        assert credits == pytest.approx(info["active"] * (gain - costs), abs=1e-4)
        totals += info["service_rates"]
    fair = np.exp(after["rate"]) / totals
    assert np.exp(after["marginal_utility"]) == pytest.approx(fair / fair.mean(), rel=1e-4)


def test_a_large_alpha_is_approached_toward_the_end():
    engine = started(objective=8, episode_slots=40)
    logs = np.log(view_of(engine).throughput.astype(float))
    strength = logs - logs.mean()
    totals = 4 * np.exp(logs.mean() + strength / 8)
    for slot, (*_, info) in enumerate(play_randomly(engine, 40), 1):
        seen, totals = columns(engine), totals + info["service_rates"]
        alpha = np.clip((5 + slot) / (42 - slot) ** 0.7, 1, 8)
        utility = totals**-alpha * np.exp(seen["rate"] - 3 * (1 - alpha / 8) * strength)
        shown = np.log(utility / utility.mean()).clip(-BOUND, BOUND)
        assert seen["marginal_utility"] == pytest.approx(shown, abs=1e-4)
    assert alpha == 8


@pytest.mark.parametrize("fields", [{}, {"offered_bps": 4e6}], ids=str)
def test_the_number_of_threads_changes_nothing(fields):
    actions, runs = np.random.default_rng(0).integers(2, size=(60, 250)), []
    for threads in (1, 2, 5):
        engine = Engine(5, config=HALF, warmup_slots=10, num_threads=threads, **fields)
        engine.reset(0)
        runs.append([engine.step(action, lambda *arrays: arrays[:2]) for action in actions])
        runs[-1] = np.array([np.column_stack(arrays) for arrays in runs[-1]])
    assert np.array_equal(runs[0], runs[1])
    assert np.array_equal(runs[0], runs[2])


def test_the_probabilities_come_true():
    engine = started()
    slots = [(i, columns(engine)["success_probability"]) for *_, i in play_randomly(engine, 300)][
        100:
    ]
    probabilities = np.concatenate([success[info["active"]] for info, success in slots])
    served = np.concatenate([info["service_rates"][info["active"]] > 0 for info, _ in slots])
    for part in (probabilities < 0.6, probabilities > 0.85):
        assert served[part].mean() == pytest.approx(probabilities[part].mean(), abs=0.06)


def test_only_a_turn_changes_anything_and_holders_keep_their_places():
    engine = started()
    twin, active, turns = copy.deepcopy(engine), np.zeros(50, bool), []
    for before, actions, _, info in play_randomly(engine, 40):
        turn, asks = before["turn"] > 0, actions[:, 0] > 0
        assert np.array_equal(step(twin, asks == turn)[1]["active"], info["active"])
        stay, join = active & (asks | ~turn), ~active & asks & turn
        assert (stay <= info["active"]).all()
        assert (info["active"] <= (stay | join)).all()
        assert info["active"].sum() == min((stay | join).sum(), 20)
        turns.append((turn, active))
        active = info["active"]
    turn, was_active = np.moveaxis(turns, 1, 0)
    assert turn[was_active].mean() == pytest.approx(1 / 4, abs=0.04)
    assert turn[~was_active].mean() == pytest.approx(1 / 2, abs=0.04)


@pytest.mark.parametrize("shyness", [0, 0.15])
def test_the_price_keeps_the_places_filled(shyness):
    engine, loads = started(), []
    for _ in range(200):
        seen = columns(engine)
        _, info = step(
            engine,
            seen["success_probability"] - seen["interference_cost"] - seen["price"] - shyness,
        )
        loads.append(info["active"].sum())
    assert np.mean(loads[100:]) > 19


def test_a_ue_with_nothing_to_send_or_a_conflict_has_no_turn():
    engine = started(offered_bps=4e6, association="conflict_graph", pilot_length=3)
    empties = conflicts = 0
    for _ in play_randomly(engine, 40):
        seen, view = columns(engine), view_of(engine)
        waits = view.queue_bits > 0
        holds = view.active & waits
        blocked = view.conflicts() @ holds > 0
        assert np.array_equal(seen["turn"][~holds], (waits & ~blocked)[~holds])
        bits = np.exp(seen["rate"]) * engine.config.data_share * 10_000
        assert np.expm1(seen["head_work"]) == pytest.approx(view.head_bits / bits, rel=0.05)
        assert np.exp(seen["time_left"]) == pytest.approx(50 - view.head_age_slots, rel=1e-4)
        empties, conflicts = empties + (~waits).sum(), conflicts + (blocked & waits).sum()
    assert min(empties, conflicts) > 20


def test_a_mobile_ue_sees_its_last_information_and_sets_its_rate():
    engine = started(speed_mps=3, controls=("schedule", "rate"))
    allocated, last = view_of(engine).allocated_rate, np.zeros(50)
    for _, actions, _, info in play_randomly(engine, 12):
        seen, view, active = columns(engine), view_of(engine), info["active"]
        rates = allocated * 4 ** actions[:, 1]
        assert info["allocated_rates"][active] == pytest.approx(rates[active], rel=1e-5)
        allocated, information = view.allocated_rate, info["mutual_information"]
        shown = allocated * np.exp(seen["last_information"])
        assert shown[active] == pytest.approx(information[active], rel=1e-4)
        held = active & (last > 0)
        assert seen["trend"][held] == pytest.approx(
            np.log(information[held] / last[held]), abs=1e-4
        )
        ageing = 2 * math.pi * 3 / 0.081 * 0.001
        assert -np.log(seen["freshness"][active]) == pytest.approx(ageing, rel=1e-3)
        last = information


def test_the_view_follows_walking_ues():
    engine = started(speed_mps=100, mobility="random_direction")
    first = engine._agents._links[0].suffered.copy()
    list(play_randomly(engine, 50))
    afresh = type(engine._agents)(engine.config, engine.env_observations)
    assert np.array_equal(engine._agents._links[0].suffered, afresh._links[0].suffered)
    assert first.sum() != pytest.approx(afresh._links[0].suffered.sum())


def test_the_manuals_equations_hold_with_queues_powers_and_conflicts():
    fields = {
        "offered_bps": 9e6,
        "association": "conflict_graph",
        "pilot_length": 6,
        "max_active": 6,
    }
    engine = started(controls=("schedule", "power"), **fields)
    state, config, rebate, prices = engine._agents.state, engine.config, 0.0, []
    rng, short_queues = np.random.default_rng(0), 0
    for _ in range(40):
        before, view = columns(engine), view_of(engine)
        utility, price = engine._agents._networks[0].utility[:50].copy(), state.price[0]
        actions = rng.uniform(-1, 0.2, (50, 2))
        asking = np.where(before["turn"], actions[:, 0] > 0, view.active & (view.queue_bits > 0))
        credits, info = step(engine, actions)
        usual, queue = config.data_share * np.exp(before["rate"]), view.queue_bits / 10_000
        share = np.minimum(info["service_rates"] / np.maximum(np.minimum(usual, queue), 1e-9), 16)
        after = engine._agents._networks[0]
        cost = after.cost[:50]
        assert credits == pytest.approx(info["active"] * (utility * share - cost - price), abs=1e-4)

        rebate = np.clip(rebate + 0.1 * (1 - asking.sum() / 6), 0, 0.5)
        view = view_of(engine)
        waits = view.queue_bits > 0
        blocked = ~(view.active & waits) & (view.conflicts() @ (view.active & waits) > 0)
        profits = (after.utility * after.success)[:50] - cost
        bar = np.sort(profits * (waits & ~blocked))[-7]
        assert state.price[0] == pytest.approx(max(bar - rebate, 0), abs=1e-5)
        assert after.utility[:50][waits].mean() == pytest.approx(1, abs=1e-5)
        prices.append([rebate, price])
        short_queues += np.sum(info["active"] & (queue < usual))
    assert short_queues > 0
    assert np.count_nonzero(prices, axis=0).min() > 5


@pytest.mark.parametrize(("shyness", "power"), [(0.3, 0), (0, -1)], ids=["stalls", "whispers"])
def test_a_ue_that_holds_back_sums_more_credit_for_less_service(shyness, power):
    """So the credit must not be discounted."""
    deviates = np.arange(50) % 10 == 0

    def totals(shyness, power):
        engine, sums = started(controls=("schedule", "power"), episode_slots=400), 0
        for slot in range(400):
            seen = columns(engine)
            profit = seen["success_probability"] - seen["interference_cost"] - seen["price"]
            actions = [profit - shyness * deviates, power * deviates * (slot < 200)]
            credits, info = step(engine, np.transpose(actions))
            sums += np.array([credits, info["service_rates"]]) @ deviates
        return sums

    credit, service = totals(shyness, power) / totals(0, 0)
    assert credit > 1.5
    assert service < 0.99


def test_without_outages_the_cost_is_about_the_rate_that_the_others_lose():
    """The formula's costs at full load, against leaving out a fifth of the UEs."""
    config = HALF.replace(service="ergodic", num_ues=20, snr_threshold=0)
    engine, stays = started(config), np.arange(20) % 5 > 0
    for _ in range(100):
        step(engine, np.ones(20))
    seen = columns(engine)
    utility, simulator = np.exp(seen["marginal_utility"]), Simulator(config)
    simulator.reset(0)
    full, fewer = (
        np.mean([simulator.step(scores).service_rates for _ in range(200)], axis=0)
        for scores in (np.ones(20), stays)
    )
    lost = (utility * (1 - full / np.where(stays, fewer, 1)))[stays].sum()
    assert 0.5 < stays.mean() * (seen["interference_cost"] * utility)[~stays].sum() / lost < 2
    assert seen["success_probability"].mean() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("objective", [0, 1])
def test_the_credit_weighs_a_link_against_service_as_the_objective_does(objective):
    """Against the objective's own gradient: ∂U/∂x is (x / U)^−α / K, and a link costs 0.2 / K."""
    fields = {"controls": ("schedule", "cluster"), "objective": objective, "snr_threshold": 0}
    free, charged = (started(link_cost=cost, service="ergodic", **fields) for cost in (0, 0.2))
    for _, actions, credits, _ in play_randomly(free, 60):
        lower, info = step(charged, actions)
        charges = credits - lower
    links, seen, x = info["serving_links"], columns(free), view_of(free).throughput
    assert charges == pytest.approx(charges.max() * links / links.max(), abs=1e-5)
    gains = (
        (x / stats.pmean(x, 1 - objective)) ** -objective * HALF.data_share * np.exp(seen["rate"])
    )
    assert charges.max() / links.max() == pytest.approx(0.2 / gains.mean(), rel=0.1)


def test_a_link_cost_that_the_credit_cannot_weigh_is_refused():
    fields = {"objective": "admission", "link_cost": 0.1}
    with pytest.raises(ValueError, match="team_reward=True"):
        started(**fields)
    assert step(started(team_reward=True, **fields), np.ones(50))[1]["serving_links"].any()
