"""Runs a user's physics, and blames what goes wrong on the step that did it."""

import copy
import inspect
from contextlib import suppress
from typing import Any

import numpy as np

from cellfree_gym.base.arrays import Bools, Complexes, Floats, Ints
from cellfree_gym.config import Config
from cellfree_gym.physics.scattering import correlation_root
from cellfree_gym.physics.textbook import CorrelatedAssociation, Textbook
from cellfree_gym.physics.uplink import Association, Uplink

STEPS = tuple(name for name in vars(Uplink) if not name.startswith("_"))
TEXTBOOK_STEPS = tuple(
    name
    for name in dict.fromkeys([*vars(Textbook), *STEPS])
    if not name.startswith("_") and name not in ("local_combiner", "cluster_weights")
)
_ROUNDING = 1e-9


class PhysicsError(ValueError):
    """The fault of `physics=`, and neither the network's nor the policy's."""


def check_physics(physics: object) -> None:
    """Refuse what is no `Uplink`, and a misspelt step, which would never run."""
    if isinstance(physics, type) and issubclass(physics, Uplink):
        raise ValueError(f"physics must be an instance: pass {physics.__name__}(), with brackets")
    if not isinstance(physics, Uplink):
        raise ValueError(
            f"physics must be a cellfree_gym.physics.Uplink, not {type(physics).__name__}"
        )
    model, steps = _model_of(physics)
    for name, member in inspect.getmembers_static(type(physics), inspect.isfunction):
        is_known = name in steps or name.startswith("_") or member is getattr(model, name, None)
        if not is_known and not _is_called(name, physics):
            raise ValueError(
                f"{member.__qualname__} is no step of the slot, and would never run: the steps are "
                f"{', '.join(steps)}. A helper's name may start with an underscore"
            )


def check_model(physics: Uplink, config: Config) -> None:
    """Refuse physics of another radio model than the config's."""
    name, is_textbook = type(physics).__name__, isinstance(physics, Textbook)
    if is_textbook and config.radio_model != "textbook":
        raise PhysicsError(f"physics={name}() needs radio_model='textbook'")
    if config.radio_model == "textbook" and not is_textbook:
        raise PhysicsError(
            f"physics={name}() has the paper's steps, but radio_model='textbook' needs a "
            "subclass of cellfree_gym.physics.Textbook"
        )


def _model_of(physics: Uplink) -> tuple[type[Uplink], tuple[str, ...]]:
    """The class whose steps it replaces, and their names."""
    return (Textbook, TEXTBOOK_STEPS) if isinstance(physics, Textbook) else (Uplink, STEPS)


def _is_called(name: str, physics: Uplink) -> bool:
    """Whether another method names this one, which makes it a helper."""
    model, _ = _model_of(physics)
    methods = inspect.getmembers_static(type(physics), inspect.isfunction)
    others = (m for own, m in methods if own != name and m is not getattr(model, own, None))
    return any(name in method.__code__.co_names for method in others)


def replaced_steps(physics: Uplink) -> list[str]:
    model, steps = _model_of(physics)
    methods = {step: getattr(physics, step) for step in steps}
    return [s for s, m in methods.items() if getattr(m, "__func__", m) is not getattr(model, s)]


def start(physics: Uplink | None, config: Config, rng: np.random.Generator) -> Uplink:
    """The steps of one episode: the config's radio model, or a checked copy of the user's."""
    model, guard = (
        (Uplink, Checked) if config.radio_model == "paper" else (Textbook, CheckedTextbook)
    )
    if physics is not None:
        check_model(physics, config)
    try:
        uplink = model() if physics is None else copy.deepcopy(physics)
    except Exception as error:
        raise PhysicsError(
            f"each episode needs a copy of {type(physics).__name__}, but that raised {error!r}"
        ) from error
    vars(uplink).update(config=config, rng=rng)  # Also for a frozen dataclass.
    return uplink if physics is None else guard(uplink)


def blame(uplink: Uplink, fault: str) -> ValueError:
    """For a fault of the slot as a whole."""
    return uplink.blame(fault) if isinstance(uplink, Checked) else ValueError(f"the slot {fault}")


class Checked(Uplink):
    """What an RU returns for a UE that it does not serve is set to 0, and so has no effect."""

    def __init__(self, own: Uplink) -> None:
        self.own, self.config, self.rng = own, own.config, own.rng

    def choose_pilot(self, free: Ints, contamination: Floats, holders: Ints) -> int:
        pilot = self._run("choose_pilot", (), free, contamination, holders)
        if pilot not in free:
            raise self.blame(
                f"returned {pilot}, which is not among the free pilots", "choose_pilot"
            )
        return int(pilot.real)

    def clusters(self, association: Association) -> Bools:
        serves: Bools = self._run("clusters", association.serves.shape, association) != 0
        sizes, most = serves.sum(axis=0), self.config.max_cluster_size
        lasts = self.config.association == "conflict_graph" or isinstance(self, Textbook)
        if lasts and not 1 <= min(sizes) <= max(sizes) <= most:
            fault = (
                f"never serves some UE or exceeds max_cluster_size={most} in a cluster that lasts"
            )
            raise self.blame(fault, "clusters")
        return serves

    def fade(self, association: Association, fading: Complexes) -> Complexes:
        sends = association.pilot[:, None] >= 0
        channel: Complexes = self._run("fade", fading.shape, association, fading) * sends
        return channel

    def estimate(self, association: Association, channel: Complexes, noise: Complexes) -> Complexes:
        self._served = association.serves[..., None]
        estimate: Complexes = self._run("estimate", channel.shape, association, channel, noise)
        return estimate * self._served

    def local_combiner(self, estimate: Complexes, unknown_power: Floats) -> Complexes:
        combiner: Complexes = self._run("local_combiner", estimate.shape, estimate, unknown_power)
        return combiner * self._served

    def cluster_weights(
        self, serves: Bools, combiner: Complexes, estimate: Complexes, unknown_power: Floats
    ) -> Complexes:
        arguments = serves, combiner, estimate, unknown_power
        weight: Complexes = self._run("cluster_weights", serves.shape, *arguments)
        return weight

    def downlink_power(self, serves: Bools, shares: Floats, weights: Floats) -> Floats:
        power: Floats = self._run("downlink_power", weights.shape, serves, shares, weights).real
        if power.min() < 0:
            raise self.blame(f"returned a negative power, {power.min():g}", "downlink_power")
        if (load := shares @ power).max() > 1 + _ROUNDING:
            fault = f"takes RU {load.argmax()} to {load.max():.4g} times its power limit"
            raise self.blame(fault, "downlink_power")
        return power

    def blame(self, fault: str, step: str | None = None) -> PhysicsError:
        """A fault in one of the paper's steps, or in none, goes to those that were replaced."""
        name, replaced = type(self.own).__name__, replaced_steps(self.own)
        if step in replaced:
            return PhysicsError(f"{name}.{step} {fault}")
        own = " and ".join(f"{name}.{step}" for step in replaced) or name
        return PhysicsError(f"with {own}, {f'the step {step}' if step else 'the slot'} {fault}")

    def _run(self, step: str, shape: tuple[int, ...], *arguments: Any) -> Any:
        try:
            # Copies, so that a step may work in place.
            result = np.asarray(getattr(self.own, step)(*copy.deepcopy(arguments)))
        except Exception as error:
            raise self.blame(f"raised {type(error).__name__}: {error}", step) from error
        if result.dtype.kind not in "biufc":
            raise self.blame(f"returned {result.tolist()!r:.60}, but must return numbers", step)
        if result.shape != shape:
            raise self.blame(f"returned shape {result.shape}, but must return {shape}", step)
        if not np.isfinite(result).all():
            index = np.argwhere(~np.isfinite(result))[0].tolist()
            raise self.blame(f"returned NaN or infinity{f' at {index}' if index else ''}", step)
        return result


class CheckedTextbook(Checked, Textbook):
    """The same for the textbook's steps, in which every RU estimates every UE."""

    def correlation(self, angles_rad: Floats, elevations_rad: Floats) -> Complexes:
        shape = *angles_rad.shape, self.config.num_antennas, self.config.num_antennas
        correlation: Complexes = self._run("correlation", shape, angles_rad, elevations_rad)
        with suppress(np.linalg.LinAlgError):
            correlation_root(correlation)
            if np.allclose(correlation, correlation.conj().mT):
                return correlation
        fault = "returned a matrix that is not Hermitian and positive semidefinite"
        raise self.blame(fault, "correlation")

    def estimate(self, association: Association, channel: Complexes, noise: Complexes) -> Complexes:
        estimate: Complexes = self._run("estimate", channel.shape, association, channel, noise)
        return estimate

    def error_covariance(self, association: CorrelatedAssociation) -> Complexes:
        error: Complexes = self._run("error_covariance", association.correlation.shape, association)
        return error

    def combine(self, serves: Bools, estimate: Complexes, unknown: Complexes) -> Complexes:
        receiver: Complexes = self._run("combine", estimate.shape, serves, estimate, unknown)
        return receiver * serves[..., None]
