"""Makes layouts of the arrays that a user exported: gains, angles and positions."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from cellfree_gym.base import limits
from cellfree_gym.base.arrays import Floats
from cellfree_gym.files.arrays import Variable
from cellfree_gym.files.contents import Contents, Setups
from cellfree_gym.files.fit import (
    CLEARLY,
    Fit,
    directions,
    extent_m,
    height_gap_m,
    torus_of_distances,
    torus_of_textbook,
)
from cellfree_gym.files.options import (
    ANGLES,
    GAINS,
    LINEAR_UNITS,
    POSITIONS,
    Options,
    how_to_say,
    key_of,
    unit_of,
)
from cellfree_gym.files.unit_checks import refuse_mistakes
from cellfree_gym.layout import MOST_ANGLE_RAD, AnyLayout, Layout, LayoutSet, Settings, Site

_LEAST_NOISE_DBM = -150.0
"""The thermal noise of 250 Hz."""
_DBM_OF_UNIT = {"mw": 0.0, "w": 30.0, "watts": 30.0, "dbw": 30.0}
_LINEAR_TWINS = {"snr_db": "snr_linear", "gain_over_noise_db": "gain_over_noise_linear"}
_TEXTBOOK = "gain_over_noise_db"
_WORKSPACE_NAMES = {
    "num_antennas": "N",
    "pilot_length": "tau_p",
    "coherence_symbols": "tau_c",
    "angular_std_rad": "ASD_varphi",
}
_UE_HEIGHT_M = 1.5
"""Only the gap to the RUs has an effect."""
_UE_POINTS = re.compile("^(ue|user)s?($|pos|loc|xy|coord)|^(pos|loc|xy|coord).*(ue|user)s?$")
_UNCLEAR_ANGLES = {"angle", "angles", "anglerad", "angledeg"}


def read_arrays(contents: Contents, options: Options) -> AnyLayout:
    """Layouts if the file has gains, and sites if it has only positions."""
    gain = contents.first_of(GAINS)
    layout = _read_gains(contents, gain, options) if gain else _read_sites(contents, options)
    settings = _workspace_settings(contents) if gain == _TEXTBOOK else ()
    return refuse_mistakes(layout.assuming(contents.doubts, settings))


def likely_gain(variable: Variable) -> str:
    """The quantity to suggest for an array, by its name and unit."""
    unit, key = variable.unit or unit_of(variable.name), key_of(variable.name)
    if unit in ("dbm", *_DBM_OF_UNIT):
        return "rx_power_dbm"
    if "loss" in key:
        return "pathloss_db"
    return "snr_linear" if unit in LINEAR_UNITS else "snr_db"


def _read_gains(contents: Contents, gain: str, options: Options) -> Layout | LayoutSet:
    if gain == "snr_db" and gain not in options.names and _TEXTBOOK in contents:
        raise ValueError(
            f"it holds both snr_db and gainOverNoisedB: keep one, or say {how_to_say(snr_db=gain)}"
        )
    if contents.axes and options.axes not in (None, contents.axes):
        raise ValueError(f"the file's own labels say ({', '.join(contents.axes)}): leave axes out")
    needs = ["noise_dbm"] * GAINS[gain].lacks_noise
    options.refuse(gain, gain, *needs, *ANGLES, *POSITIONS, "torus_side_m", "no_link", "axes")
    setups = Setups.of(contents, gain, options.axes or contents.axes)
    power_dbm, offset_db = _power_and_offset(contents, gain, options)
    angles = _read_angles(setups, options)
    snr_db = setups.arrange(_read_snr(contents, gain, options, offset_db))
    if angles is not None and not options.random_angles:
        _check_angle_unit(contents, angles[-1][snr_db[-1] > -np.inf])
    rus, ues = setups.rus, setups.ues

    side_m = options.torus_side_m
    side_m = contents.number("torus_side_m") if side_m is None else side_m
    last = np.arange(len(snr_db)) == len(snr_db) - 1
    placed, usable = np.ones_like(last), last  # The setups with positions, and with directions.
    if rus is not None and ues is not None:
        if not (options.axes or contents.axes):
            _check_order(setups, snr_db[-1], rus[-1], ues[-1])
        if angles is not None:
            _check_angle_order(angles[-1], rus[-1], ues[-1], side_m)
        shared = max(len(rus), len(ues)) > 1 or _share_positions(snr_db, rus[0], ues[0])
        placed = usable = last | shared
        if angles is None:
            side_m = _side(setups, snr_db[-1], rus[-1], ues[-1], side_m)
        if gain == _TEXTBOOK:
            rus, ues = _with_workspace_heights(setups, rus, ues, side_m or None)
    if angles is not None and len(angles) == len(snr_db):
        usable = np.ones_like(last)
    if not usable.all():
        contents.doubts.append(
            f"{contents[gain].name} holds {len(snr_db)} setups; the last is used, as the file has "
            "directions for one alone. To use all, save each setup's positions, or say "
            f"{how_to_say(angles_rad='random')}"
        )

    def layouts() -> Iterator[Layout]:
        for n in np.flatnonzero(usable):
            here = [p[n % len(p)] if p is not None and placed[n] else None for p in (rus, ues)]
            if angles is None:
                assert here[0] is not None
                assert here[1] is not None
                own = directions(here[0], here[1], side_m or None)
            else:
                own = angles[n % len(angles)]
            yield Layout(
                snr_db[n],
                np.where(~(np.abs(own) <= MOST_ANGLE_RAD) & np.isneginf(snr_db[n]), 0, own),
                ru_positions_m=here[0],
                ue_positions_m=here[1],
                torus_side_m=side_m or None,
                tx_power_dbm=power_dbm,
            )

    return next(layouts()) if usable.sum() == 1 else LayoutSet(layouts())


def _power_and_offset(
    contents: Contents, gain: str, options: Options
) -> tuple[float | None, float]:
    """The transmit power that the SNR will include, and the dB that the file's numbers lack."""
    _, lacks_power, lacks_noise = GAINS[gain]
    power_dbm, noise_dbm = contents.number("tx_power_dbm"), options.noise_dbm
    if lacks_power and options.tx_power_dbm is not None:
        power_dbm = options.tx_power_dbm
    if lacks_noise and noise_dbm is None:
        noise_dbm = contents.number("noise_dbm")
    if noise_dbm is not None and noise_dbm < _LEAST_NOISE_DBM:
        contents.doubts.append(
            f"noise_dbm={noise_dbm:g} looks like the noise per hertz: add 10*log10 of the bandwidth"
        )
    missing = {}
    if lacks_power and power_dbm is None:
        missing["tx_power_dbm"] = 20, "the UEs' power (it is for 1 mW; 100 mW are 20 dBm)"
    if lacks_noise and noise_dbm is None:
        missing["noise_dbm"] = -94, "the noise (-94 dBm over 20 MHz with a noise figure of 7 dB)"
    if missing:
        raise ValueError(
            f"{contents[gain].name} lacks {' and '.join(text for _, text in missing.values())}: "
            f"give yours, as in {how_to_say(**{name: missing[name][0] for name in missing})}"
        )
    return power_dbm, lacks_power * (power_dbm or 0.0) - (noise_dbm or 0.0)


def _read_angles(setups: Setups, options: Options) -> Floats | None:
    """None if the positions give them."""
    contents = setups.contents
    if options.random_angles:
        contents[setups.gain].check_entries()
        return np.random.default_rng(0).uniform(-np.pi, np.pi, setups.shape)
    if name := contents.first_of(ANGLES):
        setups.check_links(name)
        contents[setups.gain].check_entries()
        angles = setups.arrange(contents.real(name))
        return np.radians(angles) if name == "angles_deg" else angles
    for other in contents.others:
        if key_of(other) in _UNCLEAR_ANGLES:
            variable = contents.other(other)
            is_large = variable and (np.abs(variable.read()) > MOST_ANGLE_RAD).any()
            unit = "angles_deg" if "deg" in other.lower() or is_large else "angles_rad"
            raise ValueError(
                f"{other} is not read until it is named as angles_rad or angles_deg, as in "
                f"{how_to_say(**{unit: other})}"
            )
    if setups.rus is None or setups.ues is None:
        raise ValueError(
            f"{contents[setups.gain].name} needs angles_rad, or ru_positions_m and ue_positions_m; "
            f"{contents.summary()}. Name an array or a CSV file as one of these or as angles_deg, "
            f"or a site's CSV file as positions. If there are none, say "
            f"{how_to_say(angles_rad='random')}"
            + ". The textbook's generateSetup can return APpositions, UEpositions and distances"
            * (setups.gain == _TEXTBOOK)
        )
    return None


def _check_angle_unit(contents: Contents, angles_rad: Floats) -> None:
    """Judge the directions of the links that exist, which the file gave in degrees or radians."""
    told = contents.first_of(ANGLES) or ANGLES[0]
    name, most = contents[told].name, np.abs(angles_rad[np.isfinite(angles_rad)]).max(initial=0)
    if told == "angles_rad" and most > MOST_ANGLE_RAD:
        raise ValueError(
            f"{name} reaches {most:g}, but must be in radians, not degrees: if it is in degrees, "
            f"say {how_to_say(angles_deg=name)}"
        )
    if told == "angles_deg" and np.degrees(most) <= MOST_ANGLE_RAD:
        cure = f"if it is in radians, say {how_to_say(angles_rad=name)}"
        if contents.unit(told) in ("rad", "radians"):
            raise ValueError(f"{name} is named as degrees, but its unit says otherwise: {cure}")
        if len(np.unique(angles_rad)) > 2:
            contents.doubts.append(
                f"as degrees, {name} has all directions within {np.degrees(most):.2g}°: {cure}"
            )


def _read_snr(contents: Contents, gain: str, options: Options, offset_db: float) -> Floats:
    """In the file's order of axes, so that an error names the cell as the user knows it."""
    name, values, scale = contents[gain].name, contents.real(gain), GAINS[gain].scale
    unit = contents.unit(gain)
    no_link = contents.number("no_link") if options.no_link is None else options.no_link
    if unit in LINEAR_UNITS and scale != "linear" and not (values < 0).any():
        if gain != "rx_power_dbm" or unit not in _DBM_OF_UNIT:
            cure = how_to_say(**{_LINEAR_TWINS.get(gain, "gain_linear"): name})
            raise ValueError(
                f"{name} has the unit {unit!r}, but {gain} is in dB: say {cure}, or remove the "
                "unit if it is wrong"
            )
        scale = "linear"
    if gain == "rx_power_dbm" and (unit == "dbw" or scale == "linear"):
        offset_db += _DBM_OF_UNIT[unit or "mw"]
    if unit == "db" and scale == "linear":
        contents.doubts.append(f"{name} is read as linear, but says dB: {_say_db(gain, name)}")
    with np.errstate(all="ignore"):
        snr_db = (
            10 * np.log10(values) if scale == "linear" else -values if scale == "loss" else values
        )
        snr_db = snr_db + offset_db
        if no_link is not None:
            snr_db[np.isclose(values, no_link, rtol=1e-6, atol=0, equal_nan=True)] = -np.inf
    if contents.absent is not None:
        snr_db[contents.absent] = -np.inf
    wrong = ~(snr_db <= limits.MAX_SNR_DB)
    if not wrong.any():
        return snr_db
    cell = tuple(map(int, np.unravel_index(np.argmax(wrong), wrong.shape)))
    place = f"{name}{list(cell)}"
    if contents.from_matlab:
        place += f", ({','.join(str(index + 1) for index in cell)}) in MATLAB,"
    if np.isnan(values[cell]):
        raise ValueError(
            f"{place} is NaN or empty: if that means no link, say {how_to_say(no_link='nan')}"
        )
    if np.isnan(snr_db[cell]):
        raise ValueError(
            f"{place} is {values[cell]:g}, but a linear gain is never negative: "
            + _say_db(gain, name)
        )
    other = {"pathloss_db": "gain_db", "snr_db": "snr_linear"}.get(gain, "pathloss_db")
    raise ValueError(
        f"{place} is {values[cell]:g}, which as {gain} gives an SNR beyond the limit of "
        f"{limits.MAX_SNR_DB:g} dB: if it is linear, a gain or a pathloss, name it so, as in "
        f"{how_to_say(**{other: name})}; if it means no link, give it as no_link; and "
        "tx_power_dbm is not in mW"
    )


def _say_db(gain: str, name: str) -> str:
    return f"if it is in dB, say {how_to_say(**{gain.replace('_linear', '_db'): name})}"


def _check_order(setups: Setups, snr_db: Floats, rus: Floats, ues: Floats) -> None:
    """A square matrix hides a transposition from its shape, but not from the positions."""
    if len(rus) != len(ues):
        return
    as_given, transposed = (Fit.of(gains, rus, ues).best_evidence() for gains in (snr_db, snr_db.T))
    if transposed > 2 * max(as_given, 0) + CLEARLY:
        raise ValueError(
            f"{setups.contents[setups.gain].name} is transposed: it fits the positions as "
            f"(UE, RU), so {setups.how_to_swap()}"
        )


def _check_angle_order(angles: Floats, rus: Floats, ues: Floats, side_m: float | None) -> None:
    """The same for square directions, whose order may be another than that of the gains."""
    if len(rus) != len(ues) or len(rus) < 3 or not np.isfinite(angles).all():
        return
    true = directions(rus, ues, side_m or None)
    as_given, transposed = (np.cos(order - true).mean() for order in (angles, angles.T))
    if transposed > max(0.9, as_given + 0.3):
        raise ValueError(
            "angles_rad is transposed: it fits the positions only in the other order than the "
            "gains, so save both in one order"
        )


def _share_positions(snr_db: Floats, rus: Floats, ues: Floats) -> bool:
    """Whether one set of positions belongs to all setups, rather than to the last alone."""
    if len(snr_db) == 1:
        return True
    first, last = (Fit.of(snr_db[n], rus, ues).best_evidence() for n in (0, -1))
    if last < CLEARLY and first > 2 * max(last, 0) + CLEARLY:
        raise ValueError("the positions fit the first setup, not the last: save that one alone")
    return first > max(CLEARLY, last / 2)


def _side(
    setups: Setups, snr_db: Floats, rus: Floats, ues: Floats, stated_m: float | None
) -> float | None:
    """The side at which the directions wrap. None and 0 are flat."""
    if stated_m is not None:
        if 0 < stated_m < (extent := extent_m(rus, ues)):
            raise ValueError(f"the torus is {stated_m:g} m wide, but positions span {extent:g} m")
        return stated_m
    if "distances" in setups.contents:
        try:
            return torus_of_distances(_last_distances(setups), rus, ues)
        except ValueError:
            if setups.gain == _TEXTBOOK:  # Another program may mean other distances.
                raise
    if setups.gain == _TEXTBOOK:
        return torus_of_textbook(Fit.of(snr_db, rus, ues), setups.contents.doubts)
    return None


def _last_distances(setups: Setups) -> Floats:
    setups.check_links("distances")
    distances: Floats = setups.arrange(setups.contents.real("distances"))[-1]
    return distances


def _with_workspace_heights(
    setups: Setups, rus: Floats, ues: Floats, side_m: float | None
) -> tuple[Floats, Floats]:
    """The textbook's positions lie in a plane. Its `distanceVertical` or `distances` lift them."""
    gap_m = setups.contents.other_number("distanceVertical")
    if gap_m is None and "distances" in setups.contents:
        with suppress(ValueError):
            gap_m = height_gap_m(_last_distances(setups), rus[-1], ues[-1], side_m)
    if gap_m is None or 3 in (rus.shape[2], ues.shape[2]):
        return rus, ues
    return np.insert(rus, 2, _UE_HEIGHT_M + gap_m, axis=2), np.insert(ues, 2, _UE_HEIGHT_M, axis=2)


def _workspace_settings(contents: Contents) -> Settings:
    """The config fields that the textbook's variables stand for. R is (N, N, L, K, ...)."""
    found = {ours: contents.other_number(theirs) for ours, theirs in _WORKSPACE_NAMES.items()}
    if (correlation := contents.other("R")) and len(correlation.shape) > 3:
        found["num_antennas"] = correlation.shape[0]
    if (power_mw := contents.other_number("p") or 0) > 0:
        found["tx_power_dbm"] = 10 * math.log10(power_mw)
    return (("radio_model", "textbook"), *(pair for pair in found.items() if pair[1] is not None))


def _read_sites(contents: Contents, options: Options) -> Site | LayoutSet:
    """Sites of a file's positions, unless it seems to hold gains too."""
    first = bool(options.axes and options.axes[0] == "setup")
    rus, ues = (contents.points(name, setups_first=first) for name in POSITIONS)
    shapes = contents.shapes(contents.others)
    sizes = [points.shape[1] for points in (rus, ues) if points is not None]
    # An array with an entry for each link may be gains under another name.
    matrices = [n for n, shape in shapes.items() if len(shape) > 1 and {*sizes} <= {*shape}]
    of_ues = [name for name in shapes if ues is None and _UE_POINTS.search(key_of(name))]
    matrices = [
        n for n in matrices if np.prod(shapes[n]) >= max(2, np.prod(sizes)) and n not in of_ues
    ]
    if rus is None or (matrices and "ru_positions_m" not in options.names):
        site = rus is not None and how_to_say(ru_positions_m=contents["ru_positions_m"].name)
        likely = max(matrices or shapes, key=_sounds_like_a_gain, default="NAME")
        variable = contents.other(likely)
        cure = how_to_say(**{likely_gain(variable) if variable else "snr_db": likely})
        raise ValueError(
            f"no array is named snr_db or gainOverNoisedB; {contents.summary()}. Say which holds "
            f"the gains, as in {cure}. The choice is {', '.join(GAINS)}; {', '.join(ANGLES)} and "
            f"{' and '.join(POSITIONS)} are named likewise"
            + (f". For the positions alone, say {site}" if site else "")
        )
    count = max(len(rus), 1 if ues is None else len(ues))
    options.refuse("a site", *POSITIONS, *["axes"] * (count > 1))
    if any(points is not None and len(points) not in (1, count) for points in (rus, ues)):
        raise ValueError("the positions of the RUs and of the UEs have different numbers of setups")
    sites = (
        Site(rus[n % len(rus)], None if ues is None else ues[n % len(ues)]) for n in range(count)
    )
    unread = dict.fromkeys(matrices[:1], "the gains come from the pathloss model")
    for name in [name for name in shapes if "height" in name.lower() and rus.shape[2] == 2][:1]:
        unread[name] = "heights are the positions' third column, or ru_height_m and ue_height_m"
    for name, why in (("torus_side_m", "a site is flat"), ("tx_power_dbm", "set it in the config")):
        if contents.number(name):
            unread[contents[name].name] = why
    for name in of_ues[:1]:
        unread[name] = f"the UEs fall at random unless you say {how_to_say(ue_positions_m=name)}"
    contents.doubts += [f"{name[:40]} is not read: {why}" for name, why in unread.items()]
    return next(sites) if count == 1 else LayoutSet(sites)


def _sounds_like_a_gain(name: str) -> bool:
    return (
        re.search(r"gain|snr|loss|beta|rs[rs][pi]|power|db|(\b|_)pl(\b|_)", name.lower())
        is not None
    )
