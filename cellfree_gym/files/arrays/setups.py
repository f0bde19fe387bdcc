"""Sorts a file's arrays into setups: which axis is which, and which positions go with which."""

from dataclasses import dataclass

import numpy as np

from cellfree_gym.base.arrays import Floats
from cellfree_gym.files.arrays.contents import Contents
from cellfree_gym.files.options import POSITIONS, how_to_say
from cellfree_gym.layout import check_size

_USUAL_ORDERS: dict[int, list[tuple[str, ...]]] = {
    2: [("ru", "ue")],
    3: [("ru", "ue", "setup"), ("setup", "ru", "ue")],
}


@dataclass(frozen=True)
class Setups:
    """The axes of a file's gains, and its positions as (1 or each setup, n, 2 or 3)."""

    contents: Contents
    gain: str
    axes: tuple[str, ...]
    rus: Floats | None
    ues: Floats | None

    @classmethod
    def of(
        cls, contents: Contents, gain: str, told: tuple[str, ...] | None, assumptions: list[str]
    ) -> "Setups":
        """In the order that was told, or else in the first usual one that suits the positions."""
        name, shape = contents[gain].name, contents[gain].shape
        if len(shape) not in (2, 3) or min(shape) < 1:
            raise ValueError(f"{name} has shape {shape}, but must be a non-empty (RU, UE) array")
        if told and len(told) != len(shape):
            raise ValueError(f"axes names {len(told)} axes, but {name} has shape {shape}")
        readings = []
        for axes in [told] if told else _USUAL_ORDERS[len(shape)]:
            rus, ues = (contents.points(n, setups_first=axes[0] == "setup") for n in POSITIONS)
            readings.append(cls(contents, gain, axes, rus, ues))
        fitting = [reading for reading in readings if reading._suits(reading.shape)]
        if not fitting:
            raise ValueError(readings[0]._mismatch())
        setups, num_rus, num_ues = fitting[0].shape
        check_size(num_rus, num_ues)
        if len(fitting) > 1 and shape[2] > 1 and not gain.startswith("gain_over_noise"):
            assumptions.append(
                f"{name} is read as (RU, UE, setup): {setups} setups of {num_rus} RUs and "
                f"{num_ues} UEs. Say its order, as in {how_to_say(axes='setup,ru,ue')}"
            )
        return fitting[0]

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of setups, RUs and UEs."""
        sizes = dict(zip(self.axes, self.contents[self.gain].shape, strict=True))
        return sizes.get("setup", 1), sizes["ru"], sizes["ue"]

    def check_links(self, name: str) -> None:
        """Refuse an array that has not the gains' shape, or that of one of their setups."""
        gains, other = self.contents[self.gain], self.contents[name]
        links = tuple(n for n, axis in zip(gains.shape, self.axes, strict=True) if axis != "setup")
        if other.shape not in (links, gains.shape):
            hint = "; one of them is transposed" if other.shape[:2] == links[::-1] != links else ""
            raise ValueError(
                f"{gains.name} has shape {gains.shape} and {other.name} {other.shape}, "
                f"but both must be (RU, UE){hint}"
            )

    def arrange(self, values: Floats) -> Floats:
        """An array of links as (1 or each setup, RU, UE)."""
        axes = [axis for axis in self.axes if axis != "setup" or values.ndim == 3]
        values = values.transpose([axes.index(a) for a in ("setup", "ru", "ue") if a in axes])
        return values if values.ndim == 3 else values[np.newaxis]

    def _suits(self, shape: tuple[int, int, int]) -> bool:
        return all(
            points is None or (len(points) in (1, shape[0]) and points.shape[1] == size)
            for points, size in zip((self.rus, self.ues), shape[1:], strict=True)
        )

    def _mismatch(self) -> str:
        setups, num_rus, num_ues = self.shape
        found = " and ".join(
            f"{points.shape[1]} {kind}" + f" in {len(points)} setups" * (len(points) > 1)
            for points, kind in ((self.rus, "RUs"), (self.ues, "UEs"))
            if points is not None
        )
        swapped = ",".join({"ru": "ue", "ue": "ru"}.get(axis, axis) for axis in self.axes)
        hint = f"it is read as ({', '.join(self.axes)})"
        if self._suits((setups, num_ues, num_rus)):
            hint = f"it is transposed, so say {how_to_say(axes=swapped)}"
        gains = self.contents[self.gain]
        return f"{gains.name} has shape {gains.shape}, but there are positions of {found}: {hint}"
