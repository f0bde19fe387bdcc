"""α-fair power control by weighted MMSE, on mean gains from a model of the observed links.

Notation: n UEs transmit with the powers p. `gains[k, j]` is the mean power that k receives of j's
signal for each unit of p[j], over the noise. So SINR[k] = gains[k, k]·p[k] / (1 + the rest).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cellfree_baselines.controls import set_powers
from cellfree_baselines.part import Part
from cellfree_baselines.scheduler import Conflicts, LinkWatch, checked_count, has_choice
from cellfree_gym import Config, ObservationView, Policy
from cellfree_gym.base.arrays import Bools, Floats, Floats32, Ints
from cellfree_gym.extensions.controls import POWER_RANGE_DB
from cellfree_gym.extensions.downlink import ru_power_limit
from cellfree_gym.interface.action import action_rows
from cellfree_gym.network.drop import draw_layout

_LEAST_LOG_POWER = -POWER_RANGE_DB / 10 * math.log(10)
_LARGEST_ALPHA = 20.0
"""It stands for max-min, whose objective has no gradient."""
_MOST_GAINS = 2_000_000
_TINY = 1e-30
# Chosen on tuning seeds.
_CONTAMINATION = 0.35
_PASSES = 4
_SOFTNESS = 3.0
"""The order of the norm that stands for a cluster's highest load, which fading blurs."""
_ITERATIONS, _ITERATIONS_ONCE, _STEPS_PER_MODEL = 10, 50, 5
_PRIOR_SERVICE = 20.0
"""In bit/s/Hz × slots. It is added to each UE's service, which says little at first."""


class Loads(NamedTuple):
    """How the downlink's rule turns weights into powers."""

    shares: Floats
    """(n, L) the part of each UE's power that each RU sends, over that RU's limit."""
    clusters: Bools
    """(n, L) whether the RU serves the UE."""


class Problem(NamedTuple):
    """Maximise the α-fair mean of scale·ln(1 + SINR), over powers from −20 to 0 dB."""

    gains: Floats
    scales: Floats
    """They turn rates into throughputs, up to a common factor."""
    alpha: float
    loads: Loads | None = None
    """In the downlink, whose variables are weights."""


class _Point(NamedTuple):
    log_powers: Floats
    rates: Floats
    log_mean: float
    step: Floats


def _assess(problem: Problem, log_powers: Floats) -> _Point:
    """The objective's logarithm at these powers, and WMMSE's step from there.

    With the MMSE receivers and the weights U′(rate)/MSE in place, the amplitude update of Shi,
    Razaviyayn, Luo and He (IEEE Trans. Signal Processing 59(9), 2011) multiplies √p[k] by
    (1 + SINR)·benefit / (SINR·benefit + cost). *Benefit* and *cost* are the derivatives of k's own
    utility and of the others' loss by ln p[k]. That factor nears 1 at a high SINR, so the step is
    1 + SINR times its logarithm. The fixed points stay the same.
    """
    gains, scales, alpha, loads = problem
    powers = weights = np.exp(log_powers)
    if loads:
        load = (weights @ loads.shares) ** _SOFTNESS
        highest = loads.clusters @ load
        powers = weights / highest ** (1 / _SOFTNESS)
    signal, total = gains.diagonal() * powers, 1 + gains @ powers
    sinr = signal / (total - signal)
    rates = np.log1p(sinr)
    logs = np.log(scales * rates)
    tilted = (1 - alpha) * logs
    importance = np.exp(tilted - tilted.max())
    log_mean = (
        logs.mean() if alpha == 1 else (tilted.max() + math.log(importance.mean())) / (1 - alpha)
    )
    benefit = importance / rates * signal / total
    prices = benefit / (total - signal)
    cost = (prices @ gains - prices * gains.diagonal()) * powers
    if loads:  # The multipliers of the RUs' limits.
        multipliers = ((benefit - cost) / highest) @ loads.clusters * load ** (1 - 1 / _SOFTNESS)
        cost += weights * (loads.shares @ multipliers)
    factor = (1 + sinr) * (benefit + _TINY) / (sinr * benefit + np.maximum(cost, 0) + _TINY)
    return _Point(log_powers, rates, log_mean, np.clip(2 * (1 + sinr) * np.log(factor), -2, 2))


def solve(problem: Problem, log_powers: Floats, iterations: int) -> Floats:
    """Improve the powers' logarithms. A step that would lose is halved and tried again."""
    point, length = _assess(problem, log_powers), 1.0
    for _ in range(iterations):
        moved = point.log_powers + length * point.step
        if problem.loads:  # Only the ratios of weights count.
            moved -= moved.max()
        trial = _assess(problem, np.clip(moved, _LEAST_LOG_POWER, 0))
        if trial.log_mean >= point.log_mean:
            point, length = trial, min(1.3 * length, 2)
        else:
            length /= 2
    return point.log_powers


class MeanGains:
    """A model of MMSE combining on the observed links of one set of UEs.

    Each DFT beam of each RU is taken as an independent channel. A UE's SINR is the sum of those
    in its cluster's beams, and the cluster cancels an interferer as far as its other beams reveal
    it. This is Gaussian belief propagation, which is exact where the links form no loop.
    """

    def __init__(self, variances: Floats, serves: Bools, config: Config) -> None:
        """`variances` is (n, L, M), each link's power by beam, and `serves` is (n, L)."""
        self._shape, self._serves = variances.shape, serves
        flat = variances.reshape(len(variances), -1)
        # A pilot is shared at random, and rarely with a UE that is stronger in that beam.
        order = np.argsort(flat, axis=0)
        rising, beams = np.take_along_axis(flat, order, 0), np.arange(flat.shape[1])
        others = np.empty_like(flat)
        others[order, beams] = rising.cumsum(0) + rising * np.arange(len(flat) - 2, -2, -1)[:, None]
        noise = (1 + _CONTAMINATION * others) / config.pilot_length
        self._known = flat**2 / (flat + noise) * serves.repeat(variances.shape[2], axis=1)
        self._unknown = flat - self._known
        self._residual = np.full(flat.shape, 0.5)
        """The share of a UE's known power in a beam that is not cancelled."""

    def uplink(self, powers: Floats) -> Floats:
        """The (n, n) gains through the combiners that suit these powers."""
        known, unknown = powers[:, None] * self._known, powers[:, None] * self._unknown
        for _ in range(_PASSES):
            heard = unknown + known * self._residual
            noise = 1 + np.maximum(heard.sum(axis=0) - heard, 0)
            by_beam = known / noise
            sinr = by_beam.sum(axis=1)
            self._residual = 1 / (1 + np.maximum(sinr[:, None] - by_beam, 0))
        combiners = by_beam / noise
        self._combiners = combiners / (combiners.sum(axis=1, keepdims=True) + _TINY)
        gains: Floats = self._combiners @ (self._unknown + self._known * self._residual**2).T
        np.fill_diagonal(gains, 0)
        np.fill_diagonal(gains, sinr / powers * (1 + gains @ powers))
        return gains

    def downlink(self, ru_limit: float) -> tuple[Floats, Loads]:
        """The gains through the precoders, which are the combiners at full power, and the loads."""
        gains = self.uplink(np.ones(len(self._serves))).T
        return gains, Loads(
            self._combiners.reshape(self._shape).sum(axis=2) / ru_limit, self._serves
        )


def beam_variances(view: ObservationView, config: Config) -> Floats:
    """(K, link, M): how each observed link's power g·M is spread over its RU's DFT beams."""
    antennas = config.num_antennas
    gain, beams = 10 ** (view.link_snr_db.astype(np.float64)[..., None] / 10), np.arange(antennas)
    if config.radio_model == "paper":
        count = view.link_beam_count[..., None]
        inside = (beams - view.link_first_beam[..., None]) % antennas < count
        return np.asarray(gain * antennas * inside / count)
    # R's first row for a small angular spread and no elevation, and then the diagonal of FᴴRF.
    angle = view.link_angle_rad.astype(np.float64)[..., None]
    spread = np.pi * beams * config.angular_std_rad * np.cos(angle)
    row = np.exp(1j * np.pi * beams * np.sin(angle) - spread**2 / 2)
    return np.asarray(gain * np.maximum(2 * np.fft.fft(row * (1 - beams / antennas)).real - 1, 0))


class WMMSE(Part):
    """Chooses the powers that maximise the config's α-fair objective, in either direction.

    Whenever the set of UEs or their links change, it runs weighted MMSE on `MeanGains`. It knows
    neither the fading nor the pilots of the slot.

    Args:
        policy: As for `FractionalPower`.
        iterations: For each new set. By default 10, and 50 where all UEs have a place.
    """

    _control = "power"
    _grid = (("iterations", (3, 10, 50)),)

    def __init__(
        self, policy: Policy | str | None = None, iterations: int | None = None, **parameters: Any
    ) -> None:
        super().__init__(policy, parameters, iterations=checked_count("iterations", iterations))

    def reset(self, config: Config, seed: int | None = None) -> None:
        """Start an episode."""
        super().reset(config, seed)
        size = min(config.max_active, config.num_ues) * config.num_rus * config.num_antennas
        if size > _MOST_GAINS:
            raise ValueError(
                f"WMMSE's model has a gain for each active UE and antenna, here {size:,}, but its "
                f"limit is {_MOST_GAINS:,}: use fractional-power or max-min-power"
            )
        self._links, self._conflicts = LinkWatch.in_step_with(config), Conflicts(config)
        self._rng = np.random.default_rng(seed)
        if config.direction == "downlink":  # Any layout will do: it tells a UE's full power.
            self._ru_limit = ru_power_limit(config, draw_layout(config, self._rng))
        self._service, self._powers_db = np.zeros((2, config.num_ues))
        self._serving = np.zeros(0, np.bool_)

    def _defaults(self, config: Config) -> dict[str, float]:
        return {"iterations": _ITERATIONS if has_choice(config) else _ITERATIONS_ONCE}

    def _act(self, observation: Floats32, config: Config) -> Floats:
        view, action = ObservationView(observation, config), self._ask(observation, config)
        if are_new := self._links.needs_rebuild(view):
            self._link_ru, self._variances = view.link_ru, beam_variances(view, config)
            self._usable = self._variances.sum(axis=2) >= max(config.snr_threshold, _TINY)
        serving = self._usable if self._allowed is None else self._usable & self._allowed
        if "cluster" in config.controls:
            serving = serving & (action_rows(config).column(action, "cluster") >= 0)
        sends = self._senders(action_rows(config).column(action, "schedule"), serving, view)
        serving = serving & (serving.cumsum(axis=1) <= config.max_cluster_size) & sends[:, None]
        self._service += view.service_rate
        if sends.any() and (are_new or not np.array_equal(serving, self._serving)):
            self._serving = serving
            self._powers_db[sends] = self._optimise(np.flatnonzero(sends), config)
        set_powers(action, self._powers_db * sends, config)
        return action

    def _senders(self, scores: Floats, serving: Bools, view: ObservationView) -> Bools:
        """Apply the action rule. The losers of a tie get the score 0, so that the env agrees."""
        asking = self._rng.permutation(np.flatnonzero((scores > 0) & serving.any(axis=1)))
        taken = self._conflicts.take(view, asking[np.argsort(-scores[asking], kind="stable")])
        if len(taken) < len(asking):
            losers = np.setdiff1d(asking, taken)
            scores[losers[np.isin(scores[losers], scores[taken])]] = 0
        return np.bincount(taken, minlength=len(scores)) > 0

    def _optimise(self, ues: Ints, config: Config) -> Floats:
        """The powers of these UEs in dB. The uplink's combiners are renewed as the powers move."""
        # A missing link is RU −1, and so lands in a spare column.
        variances = np.zeros((len(ues), config.num_rus + 1, config.num_antennas))
        serves = np.zeros(variances.shape[:2], np.bool_)
        places = np.arange(len(ues))[:, None], self._link_ru[ues]
        variances[places], serves[places] = self._variances[ues], self._serving[ues]
        model = MeanGains(variances[:, :-1], serves[:, :-1], config)
        log_powers, iterations = np.zeros(len(ues)), int(self._values["iterations"])
        alpha, scales = min(config.alpha, _LARGEST_ALPHA), np.ones(len(ues))
        if config.direction == "downlink":
            gains, loads = model.downlink(self._ru_limit)
            problem, stride = Problem(gains, scales, alpha, loads), iterations
        else:
            problem, stride = (
                Problem(model.uplink(np.ones(len(ues))), scales, alpha),
                _STEPS_PER_MODEL,
            )
        if has_choice(config) and alpha not in (0, 1):
            problem = problem._replace(scales=self._scales(ues, problem))
        for done in range(0, iterations, stride):
            if done:
                problem = problem._replace(gains=model.uplink(np.exp(log_powers)))
            log_powers = solve(problem, log_powers, min(stride, iterations - done))
        return log_powers * (10 / math.log(10))

    def _scales(self, ues: Ints, problem: Problem) -> Floats:
        """Where UEs take turns, a rate at equal powers stands for the UE's service so far.

        The model's rates alone would undo a scheduler that has evened out the throughputs.
        """
        service = self._service[ues] + _PRIOR_SERVICE
        return service / _assess(problem, np.zeros(len(ues))).rates
