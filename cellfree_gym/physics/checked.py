"""Runs a user's physics, and blames what goes wrong on the step that did it."""

import copy
import inspect
from typing import Any

import numpy as np

from cellfree_gym.base.arrays import Bools, Complexes, Floats, Ints
from cellfree_gym.config import Config
from cellfree_gym.physics.uplink import Association, Uplink

STEPS = tuple(name for name in vars(Uplink) if not name.startswith("_"))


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
    for name, member in inspect.getmembers_static(type(physics), inspect.isfunction):
        if name not in STEPS and not name.startswith("_") and not _is_called(name, physics):
            raise ValueError(
                f"{member.__qualname__} is no step of the slot, and would never run: the steps are "
                f"{', '.join(STEPS)}. A helper's name may start with an underscore"
            )


def _is_called(name: str, physics: Uplink) -> bool:
    """Whether another method names this one, which makes it a helper."""
    methods = inspect.getmembers_static(type(physics), inspect.isfunction)
    return any(name in m.__code__.co_names for own, m in methods if m is not vars(Uplink).get(own))


def replaced_steps(physics: Uplink) -> list[str]:
    methods = {step: getattr(physics, step) for step in STEPS}
    return [s for s, m in methods.items() if getattr(m, "__func__", m) is not getattr(Uplink, s)]


def start(physics: Uplink | None, config: Config, rng: np.random.Generator) -> Uplink:
    """The steps of one episode: the paper's, or a checked copy of the user's."""
    try:
        uplink = Uplink() if physics is None else copy.deepcopy(physics)
    except Exception as error:
        raise PhysicsError(
            f"each episode needs a copy of {type(physics).__name__}, but that raised {error!r}"
        ) from error
    vars(uplink).update(config=config, rng=rng)  # Also for a frozen dataclass.
    return uplink if physics is None else Checked(uplink)


def blame(uplink: Uplink, fault: str) -> ValueError:
    """For a fault of the slot as a whole."""
    return uplink.blame(fault) if isinstance(uplink, Checked) else ValueError(f"the slot {fault}")


class Checked(Uplink):
    """What an RU returns for a UE that it does not serve is set to 0, and so has no effect."""

    def __init__(self, own: Uplink) -> None:
        self._own, self.config, self.rng = own, own.config, own.rng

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
        if (
            self.config.association == "conflict_graph"
            and not 1 <= min(sizes) <= max(sizes) <= most
        ):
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

    def blame(self, fault: str, step: str | None = None) -> PhysicsError:
        """A fault in one of the paper's steps, or in none, goes to those that were replaced."""
        name, replaced = type(self._own).__name__, replaced_steps(self._own)
        if step in replaced:
            return PhysicsError(f"{name}.{step} {fault}")
        own = " and ".join(f"{name}.{step}" for step in replaced) or name
        return PhysicsError(f"with {own}, {f'the step {step}' if step else 'the slot'} {fault}")

    def _run(self, step: str, shape: tuple[int, ...], *arguments: Any) -> Any:
        try:
            # Copies, so that a step may work in place.
            result = np.asarray(getattr(self._own, step)(*copy.deepcopy(arguments)))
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
