"""What a user may say about a layout file: which array is which, and what the numbers mean."""

import math
import numbers
import os
import re
import shlex
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple


class Gain(NamedTuple):
    """How a quantity becomes an SNR in dB."""

    scale: Literal["db", "linear", "loss"]
    lacks_power: bool = False
    lacks_noise: bool = False


GAINS = {
    "snr_db": Gain("db"),
    "snr_linear": Gain("linear"),
    "gain_over_noise_db": Gain("db", lacks_power=True),
    "gain_over_noise_linear": Gain("linear", lacks_power=True),
    "gain_db": Gain("db", lacks_power=True, lacks_noise=True),
    "gain_linear": Gain("linear", lacks_power=True, lacks_noise=True),
    "pathloss_db": Gain("loss", lacks_power=True, lacks_noise=True),
    "rx_power_dbm": Gain("db", lacks_noise=True),
}
ANGLES = ("angles_rad", "angles_deg")
POSITIONS = ("ru_positions_m", "ue_positions_m")
COLUMNS = ("kind", "x", "y", "z", "lat", "lon", "ru", "ue", "setup")
METRES_PER_UNIT = {
    **dict.fromkeys(["m", "metre", "metres", "meter", "meters"], 1.0),
    **dict.fromkeys(["km", "kilometres", "kilometers"], 1e3),
    **dict.fromkeys(["ft", "feet"], 0.3048),
    **{"cm": 1e-2, "mm": 1e-3},
}
LINEAR_UNITS = ("linear", "lin", "mw", "w", "watts")
COMPLEX_CURE = (
    "for channel amplitudes h, save the power abs(h)**2 (in MATLAB abs(h).^2), averaged over "
    "antennas and fading, as gain_linear; for rounding errors, the real part"
)
_UNITS = {*METRES_PER_UNIT, *LINEAR_UNITS, "db", "dbm", "dbw", "rad", "radians"}
_NAMES = (*GAINS, *ANGLES, *POSITIONS, "positions", *COLUMNS)
_SETTINGS = ("noise_dbm", "torus_side_m", "no_link", "axes")


@dataclass(frozen=True)
class Options:
    """None is not said. `load_layout` explains each."""

    tx_power_dbm: float | None = None
    noise_dbm: float | None = None
    torus_side_m: float | None = None
    no_link: float | None = None
    axes: tuple[str, ...] | None = None
    random_angles: bool = False
    names: Mapping[str, str] = field(default_factory=dict)
    """By our name, the user's: that of an array, a column or a second file."""

    @classmethod
    def of(cls, table: Mapping[str, object], tx_power_dbm: object) -> "Options":
        given = {name: value for name, value in table.items() if value is not None}
        for name in given:
            if name not in _NAMES + _SETTINGS:
                raise ValueError(
                    f"a layout has no option {name!r:.40}, only {', '.join(_SETTINGS + _NAMES)}; "
                    "in TOML, config fields stand above [layout]"
                )
        names = {name: _name(name, given[name]) for name in _NAMES if name in given}
        for group in (GAINS, ANGLES):
            if len(both := [name for name in group if name in names]) > 1:
                raise ValueError(f"give {both[0]} or {both[1]}, not both")
        at_random = [name for name in ANGLES if names.get(name) == "random"]
        return cls(
            _number("tx_power_dbm", tx_power_dbm),
            _number("noise_dbm", given.get("noise_dbm")),
            _number("torus_side_m", given.get("torus_side_m"), least=0),
            _number("no_link", given.get("no_link"), finite=False),
            _axes(given.get("axes")),
            bool(at_random),
            {ours: theirs for ours, theirs in names.items() if ours not in at_random},
        )

    def refuse(self, what: str, *allowed: str) -> None:
        """An option is never ignored."""
        said = [name for name in _SETTINGS if getattr(self, name) is not None]
        for name in (*said, *self.names, *["angles_rad"] * self.random_angles):
            if name not in allowed and (name, self.torus_side_m) != ("torus_side_m", 0):
                raise ValueError(f"{name} does not apply to {what}: leave it out")


def how_to_say(**options: object) -> str:
    """Options as a message shows them, for the command line and for Python."""
    settings = (f"{'layout.' * (n != 'tx_power_dbm')}{n}={v}" for n, v in options.items())
    flags = (f"--set {shlex.quote(setting)}" for setting in settings)
    keywords = (f"{name}={value!r}" for name, value in options.items())
    return f"{' '.join(flags)}, or load_layout(path, {', '.join(keywords)})"


def key_of(name: str) -> str:
    """Names match in any letter case, and whatever stands between their words."""
    return re.sub(r"[\W_]", "", name.lower())


def unit_of(name: str) -> str | None:
    """The unit that ends a name, as in "P (dBW)" or "ap_xy_km". A bare w counts for powers."""
    words = re.findall("[a-z]+", name.lower())
    if len(words) < 2 or (
        words[-1] == "w" and not re.search(r"^p|power|[(\[]w|in w", name.lower())
    ):
        return None
    return words[-1] if words[-1] in _UNITS else None


def _name(option: str, value: object) -> str:
    if not isinstance(value, str | int | float | os.PathLike):
        raise ValueError(f"{option}={value!r:.40}, but must be the name that it has in the file")
    return str(value).strip()


def _axes(value: object) -> tuple[str, ...] | None:
    if value is None:
        return None
    axes = tuple(word.replace("ap", "ru") for word in re.findall("[a-z]+", str(value).lower()))
    if sorted(axes) not in (["ru", "ue"], ["ru", "setup", "ue"]):
        raise ValueError(f"axes={value!r:.40}, but must be an order such as ue,ru or setup,ru,ue")
    return axes


def _number(
    name: str, value: object, *, least: float = -math.inf, finite: bool = True
) -> float | None:
    """Text counts too, since a `Config` reads its layout before it converts its fields."""
    if value is None:
        return None
    if isinstance(value, str | numbers.Real) and not isinstance(value, bool):
        try:
            if not finite or (math.isfinite(float(value)) and float(value) >= least):
                return float(value)
        except (ValueError, OverflowError):
            pass
    bound = f" from {least:g}" if least > -math.inf else ""
    raise ValueError(f"{name}={value!r:.40}, but must be a {'finite ' * finite}number{bound}")
