"""The tracker's head: two small networks, shared by all UEs, that correct `Greedy`'s fading filter.

The network "level" gives the distribution of a scheduled UE's log-SINR in the coming slot, as a
mixture of logistic distributions (a mixture density network: Bishop, 1994). The network "prospect"
gives the logarithm of a UE's *index*: what it would carry per slot from now until it leaves the
set. An output of 0 leaves the filter as it is. Stored weights depend on this file and that filter.
"""

from collections.abc import Mapping

import numpy as np

from cellfree_agents.layers import Array, dense_shapes, library, perceptron
from cellfree_baselines.controls import bounded, log_sinr_for, rate_at
from cellfree_baselines.greedy.rates import Plan
from cellfree_baselines.greedy.tracking import LinkAdaptation, SinrTracker
from cellfree_gym import Config, ObservationView
from cellfree_gym.base.arrays import Bools, Floats, Floats32
from cellfree_gym.extensions.mobility.fading import doppler_phase
from cellfree_gym.interface.interference import Neighbourhood

_SAMPLES, _TOP_LINKS = 6, 4
_PAIR_KINDS, _GROUPS = 5, 6
_MEAN_STEPS = np.array([0.1, 0.1, 0.02, 0.02, 0.03, 0.05])
_OWN, _FILTER = 4 * _SAMPLES + len(_MEAN_STEPS) + 5, 10
_CO_SCHEDULED = _PAIR_KINDS * _GROUPS + 2 * _TOP_LINKS + 2
FEATURES = _OWN + _FILTER + _CO_SCHEDULED
_NEVER = 1e6
_CALM = 0.4
"""A sample is calm if its predicted deviation is below this: its innovation is the pilots'."""

_COMPONENTS = 3
"""Of the mixture."""
_WIDTHS, _OUTPUTS = {"level": 96, "prospect": 64}, {"level": 3 * _COMPONENTS, "prospect": 1}
LAYERS = {
    f"{name}_{layer}": shape
    for name, width in _WIDTHS.items()
    for layer, shape in (
        ("in", (FEATURES, width)),
        ("hidden", (width, width)),
        ("out", (width, _OUTPUTS[name])),
    )
}
SHAPES = dense_shapes(LAYERS) | {"features.mean": (FEATURES,), "features.spread": (FEATURES,)}
_LARGEST_INPUT, _LARGEST_OUTPUT = 6.0, 6.0
_MARGINS = np.linspace(-0.2, 3.4, 19, dtype=np.float32)[:, None]
"""The rates that are tried lie so many mean widths below the mixture's mean."""


class FeatureHistory:
    """Builds the networks' inputs, a row per UE, beside the `SinrTracker` that it is shown.

    A row holds what the UE's own samples tell, then the filter's state, and then what the
    co-scheduled UEs of the last set did to it, or would have done.
    """

    def __init__(self, config: Config, tracks: SinrTracker) -> None:
        ues = config.num_ues
        self._tracks, self._phase = tracks, max(doppler_phase(config), 1e-3)
        self._rows = np.zeros((ues, FEATURES), np.float32)
        # Each UE's last samples: the log-SINR less the model's, the age, and the load joined since.
        self._samples = np.zeros((3, ues, _SAMPLES), np.float32)
        self._samples[1] = _NEVER
        self._means = np.zeros((ues, len(_MEAN_STEPS)))
        self._streak, self._innovation, self._log_sinr_before = np.zeros((3, ues))

    def adopt(self, around: Neighbourhood) -> None:
        """Take new links. Interference that a cluster cancels can still spoil a shared pilot."""
        power, ratio = around.interference, around.interference / around.signal[:, None]
        weights = around.serving * np.sqrt(around.signal)
        weights /= weights.sum(axis=1, keepdims=True)
        overlaps = np.stack(
            [ratio / (1 + ratio), power / (3 + power), np.minimum(ratio, 5)], axis=1
        )
        self._pairs = np.zeros((len(power), _PAIR_KINDS, power.shape[1]), np.float32)
        self._pairs[:, 2:] = np.vecdot(overlaps, weights[:, None, None])
        self._strengths = np.log1p(around.signal[:, :_TOP_LINKS])

    def record(self, view: ObservationView) -> None:
        """Note the last slot's samples, before the `SinrTracker` does."""
        model, fades, active = self._tracks.log_sinr, self._tracks.fades, view.active
        samples = log_sinr_for(view.last_information) - model.now
        innovation = self._innovation = (
            np.minimum(np.maximum(samples - fades.mean(), -4), 4) * active
        )
        self._samples[:, active, 1:] = self._samples[:, active, :-1]
        self._samples[0, active, 0], self._samples[1:, active, 0] = samples[active], 0
        self._samples[1] += 1
        self._streak = (self._streak + 1) * active
        fall = np.maximum(-innovation, 0)
        seen = np.array(
            [innovation, np.abs(innovation) ** 0.5, fall, fall > 0.4, innovation + fall, active]
        )
        calm = active & (fades.deviation() < _CALM)
        self._means += calm[:, None] * _MEAN_STEPS * (seen.T - self._means)

    def before_choice(self) -> Floats32:
        """(UE, FEATURES). The array is reused."""
        values, ages, joined = self._samples
        errors = np.minimum(np.maximum(values - self._tracks.fades.mean()[:, None], -3), 3)
        errors *= ages < _NEVER
        freshness = 1 / (1 + (self._phase * ages) ** 2)
        self._rows[:, :_OWN] = np.column_stack(
            [
                errors,
                errors / (0.15 + np.abs(errors)),
                freshness,
                np.sqrt(joined / (1 + joined)),
                self._means,
                self._innovation,
                1 / (1 + self._streak),
                np.log1p(np.minimum(self._phase * ages[:, 0], 10)),
                np.log(self._tracks.fades.scale),
                np.full(len(ages), np.log(self._phase)),
            ]
        )
        self._log_sinr_before = self._tracks.log_sinr.now.copy()
        self._write_filter_state()
        return self._rows

    def after_choice(self, before: Bools) -> Floats32:
        """The same, once the `SinrTracker` has moved on from the set `before`."""
        model, state = self._tracks.log_sinr, self._tracks.fades.state
        self._samples[2] += model.joined[:, None]
        members = model.members
        stayed, left = members & before, before & ~members
        groups = [members, members & ~before, left, left * state[:, 1], *(stayed * state[:, 1:].T)]
        self._pairs[:, 0] = exposure = np.minimum(model.exposure(), 3)
        self._pairs[:, 1] = exposure * exposure
        sums = self._pairs @ np.array(groups, np.float32).T.take(model.neighbours, axis=0)
        shares = np.zeros((len(sums), _TOP_LINKS))
        shares[:, : model.shares.shape[1]] = model.shares[:, :_TOP_LINKS]
        self._rows[model.ues, -_CO_SCHEDULED:] = np.column_stack(
            [
                np.arcsinh(3 * sums).reshape(len(sums), -1),
                shares,
                self._strengths,
                np.vecdot(model.shares, model.shares),
                np.vecdot(shares, self._strengths),
            ]
        )
        self._write_filter_state()
        return self._rows

    def _write_filter_state(self) -> None:
        model, fades = self._tracks.log_sinr, self._tracks.fades
        self._rows.T[_OWN:-_CO_SCHEDULED] = [
            fades.offset + fades.state[:, 0],
            *fades.state.T[1:],
            np.log(fades.deviation()),
            model.now + fades.mean(),
            model.now,
            model.now - model.usual,
            model.now - self._log_sinr_before,
            np.sqrt(model.joined),
            np.sqrt(model.left),
        ]


def forward(weights: Mapping[str, Array], name: str, features: Array) -> Array:
    """The outputs of the network `name`."""
    x = (features - weights["features.mean"]) / weights["features.spread"]
    layers = (f"{name}_{layer}" for layer in ("in", "hidden", "out"))
    x = perceptron(weights, layers, x.clip(-_LARGEST_INPUT, _LARGEST_INPUT))
    return x.clip(-_LARGEST_OUTPUT, _LARGEST_OUTPUT)


def mixture(outputs: Array, deviations: Array) -> tuple[Array, Array, Array]:
    """(UE, component) shares, centres and widths, around the filter's predicted log-SINR.

    The components start as a sharp peak, a wider one, and a drop.
    """
    xp = library(outputs)

    def row(*values: float) -> Array:
        return xp.asarray(values, dtype=xp.float32)

    odds, shifts, stretches = (outputs[:, i : i + _COMPONENTS] for i in range(0, 9, _COMPONENTS))
    odds = xp.exp(odds + row(1, 0, -1))
    centres = deviations[:, None] * shifts - row(0, 0.1, 0.6)
    widths = xp.exp(stretches) * (deviations[:, None] * row(0.3, 0.6, 0) + row(0, 0, 0.5))
    return odds / odds.sum(1)[:, None], centres, widths


class LearnedLinkAdaptation(LinkAdaptation):
    """`Greedy`'s link adaptation, with the networks in place of its rules for rates and indices."""

    def __init__(
        self, config: Config, view: ObservationView, arrays: Mapping[str, Floats32]
    ) -> None:
        super().__init__(config, view)
        self.history, self._arrays = FeatureHistory(config, self.tracks), arrays

    def record(self, view: ObservationView) -> None:
        self.history.record(view)
        self.tracks.record(view)

    def plan(self, view: ObservationView) -> Plan:
        plan = super().plan(view)
        corrections = self._index_corrections(self.history.before_choice())
        return plan._replace(rates=bounded(plan.rates * np.exp(corrections)))

    def _index_corrections(self, features: Floats32) -> Floats32:
        corrections: Floats32 = forward(self._arrays, "prospect", features)[:, 0]
        return corrections

    def send(self, view: ObservationView, members: Bools, successes: Floats32) -> Floats:
        model, fades = self.tracks.log_sinr, self.tracks.fades
        before = model.members
        self.tracks.move_to(members)
        features = self.history.after_choice(before)[members]
        rates = np.zeros(len(members))
        rates[members] = self._rates(
            features, (model.now + fades.mean())[members], fades.deviation()[members]
        )
        return rates

    def _rates(self, features: Floats32, log_sinrs: Floats, deviations: Floats) -> Floats:
        outputs = forward(self._arrays, "level", features)
        return best_rates(log_sinrs, *mixture(outputs, deviations.astype(np.float32)))


def best_rates(log_sinrs: Floats, shares: Floats32, centres: Floats32, widths: Floats32) -> Floats:
    """About the r with the largest r·P(I > r), for mixtures around the `log_sinrs`."""
    tried = np.vecdot(shares, centres) - _MARGINS * np.vecdot(shares, widths)
    halves = np.tanh((centres.T[:, None] - tried) / (2 * widths.T[:, None]))
    successes = (shares.T[:, None] * (1 + halves)).sum(axis=0) / 2
    rates = rate_at(log_sinrs + tried)
    best: Floats = rates[(rates * successes).argmax(axis=0), np.arange(len(log_sinrs))]
    return best
