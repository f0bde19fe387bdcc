"""The correlation between an RU's antennas, when a link's scatterers lie around its UE.

This is the Gaussian local scattering model of Demir, Björnson and Sanguinetti (2021), for a line
of antennas half a wavelength apart.
"""

import math

import numpy as np
from scipy import special

from cellfree_gym.base.arrays import Complexes, Floats

_LINKS_AT_ONCE = 2048
_WHITE_SHARE = 1e-12
"""Times M, it is added to R's diagonal, so that an R of low rank has a Cholesky factor too."""


def local_scattering(
    azimuth: Floats, elevation: Floats, deviation: float, antennas: int
) -> Complexes:
    """R[m,n] = E[exp(jπ(n − m)·sin φ·cos θ)] on two new axes, for Gaussian φ and θ."""
    row = correlation_by_lag(azimuth, elevation, deviation, antennas)
    by_lag = np.concatenate([row[..., :0:-1].conj(), row], axis=-1)
    return by_lag[..., antennas - 1 + np.arange(antennas) - np.arange(antennas)[:, None]]


def correlation_by_lag(
    azimuth: Floats, elevation: Floats, deviation: float, antennas: int
) -> Complexes:
    """R's first row, on a new axis.

    2·sin φ·cos θ = sin(φ + θ) + sin(φ − θ), and those two angles are independent. So the double
    integral is a product of two single ones.
    """
    sums = _mean_phases(azimuth + elevation, deviation, antennas)
    return sums * _mean_phases(azimuth - elevation, deviation, antennas)


def correlation_root(correlation: Complexes) -> Complexes:
    """The lower triangular A with A·Aᴴ = R."""
    antennas = correlation.shape[-1]
    root = np.linalg.cholesky(correlation + _WHITE_SHARE * antennas * np.eye(antennas))
    return np.asarray(root, dtype=np.complex128)


def _mean_phases(angle: Floats, deviation: float, antennas: int) -> Complexes:
    """E[exp(j·z·sin x)] for z = πd/2 and the lags d on a new axis, with x ~ N(angle, 2σ²).

    By the Jacobi-Anger expansion it is Σ Jn(z)·exp(jn·angle − n²σ²) over all whole n. The terms n
    and −n add up to a cosine if n is even, and to j times a sine if it is odd.
    """
    z = np.pi / 2 * np.arange(antennas)
    orders = np.arange(math.ceil(z[-1] + 11 * z[-1] ** (1 / 3)) + 2)[:, None]  # Then Jn < 1e-16.
    weights = (2 - (orders == 0)) * special.jv(orders, z) * np.exp(-((orders * deviation) ** 2))
    cosines, sines = np.zeros((2, antennas, angle.size))
    first = np.exp(1j * angle.ravel())
    for start in range(0, angle.size, _LINKS_AT_ONCE):
        some = slice(start, start + _LINKS_AT_ONCE)
        turns = np.ones((len(orders), len(first[some])), np.complex128)
        for order in range(1, len(orders)):
            np.multiply(turns[order - 1], first[some], out=turns[order])
        cosines[:, some] = weights[::2].T @ turns[::2].real.copy()
        sines[:, some] = weights[1::2].T @ turns[1::2].imag.copy()
    means: Complexes = (cosines + 1j * sines).T.reshape(*angle.shape, antennas)
    return means
