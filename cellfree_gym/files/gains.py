"""Makes layouts of the arrays that a user exported: gains, angles and positions."""

from collections.abc import Iterator

import numpy as np

from cellfree_gym.base import limits
from cellfree_gym.base.arrays import Floats
from cellfree_gym.files.contents import Contents, Setups
from cellfree_gym.files.fit import (
    CLEARLY,
    Fit,
    directions,
    extent_m,
    torus_of_distances,
    torus_of_textbook,
)
from cellfree_gym.files.options import ANGLES, GAINS, POSITIONS, Options, how_to_say, key_of
from cellfree_gym.files.unit_checks import refuse_mistakes
from cellfree_gym.layout import AnyLayout, Layout, LayoutSet, Site

_TEXTBOOK = "gain_over_noise_db"
_UNCLEAR_ANGLES = {"angle", "angles", "anglerad", "angledeg"}


def read_arrays(contents: Contents, options: Options) -> AnyLayout:
    """Layouts if the file has gains, and sites if it has only positions."""
    gain = contents.first_of(GAINS)
    layout = _read_gains(contents, gain, options) if gain else _read_sites(contents, options)
    return refuse_mistakes(layout)


def _read_gains(contents: Contents, gain: str, options: Options) -> Layout | LayoutSet:
    if gain == "snr_db" and gain not in options.names and _TEXTBOOK in contents:
        raise ValueError(
            f"it holds both snr_db and gainOverNoisedB: keep one, or say {how_to_say(snr_db=gain)}"
        )
    needs = ["noise_dbm"] * GAINS[gain].lacks_noise + ["axes"] * (contents.axes is None)
    options.refuse(gain, gain, *needs, *ANGLES, *POSITIONS, "torus_side_m", "no_link")
    assumptions: list[str] = []
    setups = Setups.of(contents, gain, options.axes or contents.axes, assumptions)
    power_dbm, offset_db = _power_and_offset(contents, gain, options)
    angles = _read_angles(setups, options)
    snr_db = setups.arrange(_read_snr(contents, gain, options, offset_db))
    rus, ues = setups.rus, setups.ues

    side_m = options.torus_side_m
    side_m = contents.number("torus_side_m") if side_m is None else side_m
    last = np.arange(len(snr_db)) == len(snr_db) - 1
    placed, usable = np.ones_like(last), last  # The setups with positions, and with directions.
    if rus is not None and ues is not None:
        if not (options.axes or contents.axes):
            _check_order(contents[gain].name, snr_db[-1], angles, rus[-1], ues[-1], side_m)
        shared = max(len(rus), len(ues)) > 1 or _share_positions(snr_db, rus[0], ues[0])
        placed = usable = last | shared
        if angles is None:
            side_m = _side(setups, snr_db[-1], rus[-1], ues[-1], side_m, assumptions)
    if angles is not None and len(angles) == len(snr_db):
        usable = np.ones_like(last)
    if not usable.all():
        assumptions.append(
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
                np.where(np.isnan(own) & np.isneginf(snr_db[n]), 0, own),
                ru_positions_m=here[0],
                ue_positions_m=here[1],
                torus_side_m=side_m or None,
                tx_power_dbm=power_dbm,
            )

    return (next(layouts()) if usable.sum() == 1 else LayoutSet(layouts())).assuming(assumptions)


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
            unit = "angles_deg" if "deg" in other.lower() else "angles_rad"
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
        )
    return None


def _read_snr(contents: Contents, gain: str, options: Options, offset_db: float) -> Floats:
    """In the file's order of axes, so that an error names the cell as the user knows it."""
    values, scale = contents.real(gain), GAINS[gain].scale
    with np.errstate(all="ignore"):
        snr_db = (
            10 * np.log10(values) if scale == "linear" else -values if scale == "loss" else values
        )
        snr_db = snr_db + offset_db
        if options.no_link is not None:
            snr_db[np.isclose(values, options.no_link, rtol=1e-6, atol=0, equal_nan=True)] = -np.inf
    if contents.absent is not None:
        snr_db[contents.absent] = -np.inf
    wrong = ~(snr_db <= limits.MAX_SNR_DB)
    if not wrong.any():
        return snr_db
    cell = tuple(map(int, np.unravel_index(np.argmax(wrong), wrong.shape)))
    place = f"{contents[gain].name}{list(cell)}"
    if contents.from_matlab:
        place += f", ({','.join(str(index + 1) for index in cell)}) in MATLAB,"
    if np.isnan(values[cell]):
        raise ValueError(
            f"{place} is NaN or empty: if that means no link, say {how_to_say(no_link='nan')}"
        )
    if np.isnan(snr_db[cell]):
        raise ValueError(f"{place} is {values[cell]:g}, but a linear gain is never negative")
    raise ValueError(
        f"{place} is {values[cell]:g}, which as {gain} gives an SNR beyond the limit of "
        f"{limits.MAX_SNR_DB:g} dB: if it is linear or a pathloss, name it as snr_linear or "
        "pathloss_db; if it means no link, give it as no_link; and tx_power_dbm is not in mW"
    )


def _check_order(
    name: str, snr_db: Floats, angles: Floats | None, rus: Floats, ues: Floats, side_m: float | None
) -> None:
    """A square matrix hides a transposition from its shape, but not from the positions."""
    if len(rus) != len(ues):
        return
    as_given, transposed = (Fit.of(gains, rus, ues).best_evidence() for gains in (snr_db, snr_db.T))
    if transposed > 2 * max(as_given, 0) + CLEARLY:
        raise ValueError(
            f"{name} is transposed: it fits the positions as (UE, RU), so say "
            f"{how_to_say(axes='ue,ru')}"
        )
    if angles is not None and len(rus) >= 3 and np.isfinite(angles[-1]).all():
        true = directions(rus, ues, side_m or None)
        as_given, transposed = (np.cos(order - true).mean() for order in (angles[-1], angles[-1].T))
        if transposed > max(0.9, as_given + 0.3):
            raise ValueError(
                "angles_rad is transposed: it fits the positions as (UE, RU), but must be (RU, UE)"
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
    setups: Setups,
    snr_db: Floats,
    rus: Floats,
    ues: Floats,
    stated_m: float | None,
    assumptions: list[str],
) -> float | None:
    """The side at which the directions wrap. None and 0 are flat."""
    if stated_m is not None:
        if 0 < stated_m < (extent := extent_m(rus, ues)):
            raise ValueError(f"the torus is {stated_m:g} m wide, but positions span {extent:g} m")
        return stated_m
    if "distances" in setups.contents:
        try:
            setups.check_links("distances")
            distances = setups.arrange(setups.contents.real("distances"))[-1]
            return torus_of_distances(distances, rus, ues)
        except ValueError:
            if setups.gain == _TEXTBOOK:  # Another program may mean other distances.
                raise
    if setups.gain == _TEXTBOOK:
        return torus_of_textbook(Fit.of(snr_db, rus, ues), assumptions)
    return None


def _read_sites(contents: Contents, options: Options) -> Site | LayoutSet:
    """Sites of a file's positions, unless it seems to hold gains too."""
    first = bool(options.axes and options.axes[0] == "setup")
    rus, ues = (contents.points(name, setups_first=first) for name in POSITIONS)
    shapes = contents.shapes(contents.others)
    sizes = [points.shape[1] for points in (rus, ues) if points is not None]
    # An array with an entry for each link may be gains under another name.
    matrices = [n for n, shape in shapes.items() if len(shape) > 1 and {*sizes} <= {*shape}]
    matrices = [n for n in matrices if np.prod(shapes[n]) >= max(2, np.prod(sizes))]
    if rus is None or (matrices and "ru_positions_m" not in options.names):
        site = rus is not None and how_to_say(ru_positions_m=contents["ru_positions_m"].name)
        raise ValueError(
            f"no array is named snr_db or gainOverNoisedB; {contents.summary()}. Say which holds "
            f"the gains, as in {how_to_say(snr_db=next(iter(matrices or shapes), 'NAME'))}. In "
            f"place of snr_db may stand {', '.join(list(GAINS)[1:])}; {', '.join(ANGLES)} and "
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
    return (next(sites) if count == 1 else LayoutSet(sites)).assuming(
        f"{name[:40]} is not read: {why}" for name, why in unread.items()
    )
