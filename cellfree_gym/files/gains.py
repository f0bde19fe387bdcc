"""Makes a `Layout` of the arrays that a user exported: gains, with angles or positions."""

import math
from collections.abc import Callable

import numpy as np

from cellfree_gym.base.arrays import Floats
from cellfree_gym.files.contents import Contents
from cellfree_gym.files.geometry import CLEARLY, Fit, directions, extent_m, torus_of_distances
from cellfree_gym.files.plausibility import TRUSTED_ROUTE, check_decibels, check_not_degrees
from cellfree_gym.layout import Layout

_TEXTBOOK_SIDE_M = 1000.0
_HOPELESS_SNR_DB = -40.0
_GIVE_THE_SIDE = (
    "give torus_side_m (0 if it is flat) to load_layout or in a config file's [layout] table, "
    "or save it in the file as squareLength"
)


def read_gains(
    contents: Contents,
    tx_power_dbm: float | None,
    torus_side_m: float | None,
    warn: Callable[[str], None],
) -> Layout:
    """The file's last setup. `torus_side_m` is 0 for a flat site, and None if not known."""
    textbook = "gainOverNoisedB" in contents
    if textbook and "snr_db" in contents:
        raise ValueError("it holds both snr_db and gainOverNoisedB: keep one of them")
    name = "gainOverNoisedB" if textbook else "snr_db"
    included_dbm = contents.number("tx_power_dbm")
    if textbook and tx_power_dbm is not None:
        included_dbm = tx_power_dbm
    if textbook and included_dbm is None:
        raise ValueError(
            "gainOverNoisedB is for a transmit power of 1 mW, so give the UEs' power as "
            "tx_power_dbm, such as --set tx_power_dbm=20 for the textbook's 100 mW"
        )
    shape = contents.gain_shape(name)
    rus, ues = contents.positions(name, shape)
    if "angles_rad" not in contents and (rus is None or ues is None):
        wanted = "APpositions and UEpositions" if textbook else "ru_positions_m and ue_positions_m"
        raise ValueError(f"{name} needs angles_rad, or {wanted}; {contents.summary()}")
    angles = contents.last_setup("angles_rad", name, shape) if "angles_rad" in contents else None
    setups = contents.real(name).reshape(shape)
    gains = setups[:, :, -1]
    _check_cells(name, gains, contents)
    check_decibels(name, gains, warn)
    if not textbook and -np.inf < gains.max() < _HOPELESS_SNR_DB:
        warn(f"snr_db is at most {gains.max():.0f} dB: it must include transmit power and noise")
    if torus_side_m is None:
        torus_side_m = contents.number("torus_side_m")

    if rus is not None and ues is not None:
        check_not_degrees([rus, ues])
        _check_match(name, setups, rus, ues, warn if angles is None else lambda _: None)
        if angles is not None:
            _check_angle_order(angles, rus, ues, torus_side_m or None)
        elif torus_side_m is None and "distances" in contents:
            distances = contents.last_setup("distances", name, shape)
            torus_side_m = torus_of_distances(distances, rus, ues)
        else:
            torus_side_m = _settle_torus(gains, rus, ues, torus_side_m, textbook, warn)
        if angles is None:
            angles = directions(rus, ues, torus_side_m or None)
    assert angles is not None
    if shape[2] > 1:
        warn(f"{name} holds {shape[2]} setups; the last is used, as positions belong to the last")
    return Layout(
        gains + included_dbm if textbook and included_dbm else gains,
        np.where(np.isnan(angles) & np.isneginf(gains), 0, angles),
        ru_positions_m=rus,
        ue_positions_m=ues,
        torus_side_m=torus_side_m or None,
        tx_power_dbm=included_dbm,
    )


def _check_cells(name: str, gains: Floats, contents: Contents) -> None:
    if np.isnan(gains).any():
        ru, ue = np.unravel_index(np.argmax(np.isnan(gains)), gains.shape)
        in_matlab = f", ({ru + 1},{ue + 1}) in MATLAB," if contents.from_matlab else ""
        raise ValueError(
            f"{name}[{ru}, {ue}]{in_matlab} is NaN: give the gain from RU {ru} to UE {ue} in dB, "
            "or -inf for no link"
        )


def _check_match(
    name: str, setups: Floats, rus: Floats, ues: Floats, warn: Callable[[str], None]
) -> None:
    """Refuse gains that fit the positions clearly better when read in another way."""
    gains = setups[:, :, -1]
    fit = Fit.of(gains, rus, ues)
    as_given = fit.best_evidence()
    to_beat = 2 * max(as_given, 0) + CLEARLY
    if len(rus) == len(ues) and Fit.of(gains.T, rus, ues).best_evidence() > to_beat:
        raise ValueError(
            f"{name} is transposed: it fits the positions as (UE, RU), but must be (RU, UE)"
        )
    if as_given > CLEARLY:
        return
    if setups.shape[2] > 1 and Fit.of(setups[:, :, 0], rus, ues).best_evidence() > to_beat:
        raise ValueError(
            f"the positions fit the first setup of {name}, not the last: save {name}(:,:,1) alone"
        )
    if fit.evidence(None) < -2 * CLEARLY:
        raise ValueError(
            f"{name} rises with distance, like a pathloss, but must be a gain; {TRUSTED_ROUTE}"
        )
    if np.isfinite(gains).sum() >= 30:
        warn(f"{name} does not fall with distance: check that the positions are of the same setup")


def _check_angle_order(angles: Floats, rus: Floats, ues: Floats, side_m: float | None) -> None:
    if len(rus) == len(ues) >= 3 and np.isfinite(angles).all():
        true = directions(rus, ues, side_m)
        as_given, transposed = (np.cos(order - true).mean() for order in (angles, angles.T))
        if transposed > max(0.9, as_given + 0.3):
            raise ValueError(
                "angles_rad is transposed: it fits the positions as (UE, RU), but must be (RU, UE)"
            )


def _settle_torus(
    gains: Floats,
    rus: Floats,
    ues: Floats,
    stated_m: float | None,
    textbook: bool,
    warn: Callable[[str], None],
) -> float | None:
    """The side at which the directions wrap: the stated one, or what the gains show."""
    fit, extent = Fit.of(gains, rus, ues), extent_m(rus, ues)
    best_m = fit.best_torus_m()
    wrapped, flat = fit.evidence(best_m), fit.evidence(None)
    # The textbook's code wraps, so its files need less evidence.
    wraps = wrapped > max(flat, 0) + (CLEARLY / 2 if textbook else CLEARLY)
    if stated_m is not None:
        if 0 < stated_m < extent:
            raise ValueError(f"the torus is {stated_m:g} m wide, but positions span {extent:g} m")
        if max(wrapped, flat) > max(fit.evidence(stated_m or None), 0) + 2 * CLEARLY:
            shown = f"a square of about {best_m:.0f} m that wraps" if wraps else "a flat site"
            warn(f"torus_side_m={stated_m:g} is used, but the gains fit {shown} far better")
        return stated_m
    if wraps:
        assert best_m is not None
        usual = textbook and extent <= _TEXTBOOK_SIDE_M
        close = math.isclose(best_m, _TEXTBOOK_SIDE_M, rel_tol=0.05)
        if not (usual and close and fit.evidence(_TEXTBOOK_SIDE_M) > wrapped - CLEARLY):
            raise ValueError(
                f"the gains wrap around a square of about {best_m:.0f} m, and the directions need "
                f"its exact side: {_GIVE_THE_SIDE}"
            )
        warn(
            f"the gains fit the textbook's 1000 m wrap-around, which is used; to be sure, "
            f"{_GIVE_THE_SIDE}"
        )
        return _TEXTBOOK_SIDE_M
    if textbook and extent and flat < fit.evidence(1.1 * extent) + CLEARLY:
        warn(
            f"the gains don't show if the area wraps around, so it is read as flat; "
            f"{_GIVE_THE_SIDE}"
        )
    return None
