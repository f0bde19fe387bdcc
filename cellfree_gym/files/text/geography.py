"""Turns latitude and longitude into metres east and north."""

import re
from collections.abc import Sequence

import numpy as np

from cellfree_gym.base.arrays import Floats

_EQUATOR_RADIUS_M, _FLATTENING = 6_378_137.0, 1 / 298.257223563  # WGS 84
_MOST_RADIUS_M = 250e3
"""Up to here, the projection shortens no distance by more than 0.1%."""
_PART = r"(\d+(?:[.,]\d*)?(?:e[+-]?\d+)?|[.,]\d+)"
_ANGLE = re.compile(
    rf"([nsew+-]?) ?{_PART}(?: ?[°o] ?(?:{_PART} ?(?:['′] ?(?:{_PART} ?[\"'′]*)?)?)?)? ?([nsew]?)"
)


def read_degrees(cell: str, axis: str) -> float:
    """As in -13.4, 13,4° W or 13°24'00"W. The error completes a sentence about the cell."""
    match = _ANGLE.fullmatch(cell.lower())
    sides, most = ("ns", 90) if axis == "lat" else ("ew", 360)
    if not match or (sign := match[1] + match[5]) not in ("", "+", "-", *sides):
        raise ValueError("is not a number of degrees")
    parts = [float((part or "0").replace(",", ".")) for part in match.groups()[1:4]]
    degrees = parts[0] + parts[1] / 60 + parts[2] / 3600
    if degrees > most or max(parts[1:]) > 60:
        raise ValueError(f"is beyond {most}°: are lat and lon swapped, or not in degrees?")
    return -degrees if sign in ("-", sides[1]) else degrees


def project(latitudes: Floats, longitudes: Floats, rows: Sequence[int]) -> Floats:
    """(n, 2) metres east and north, on the plane that touches the Earth in the site's middle."""
    lat, lon = np.radians(latitudes), np.radians(longitudes)
    up = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    squared_ratio = (1 - _FLATTENING) ** 2
    radius = _EQUATOR_RADIUS_M / np.sqrt(1 - (1 - squared_ratio) * up[:, 2:] ** 2)
    points = radius * up * [1, 1, squared_ratio]
    away = np.linalg.norm(points - np.median(points, axis=0), axis=1)
    if away.max() > _MOST_RADIUS_M:
        raise ValueError(
            f"row {rows[away.argmax()]} lies {away.max() / 1e3:,.0f} km from the site's middle, "
            f"but the limit is {_MOST_RADIUS_M / 1e3:g} km: keep the rows of one town"
        )
    middle = up.mean(axis=0)
    heading = np.arctan2(middle[1], middle[0])
    east = np.array([-np.sin(heading), np.cos(heading), 0])
    north = np.cross(middle / np.linalg.norm(middle), east)
    return np.asarray((points - points.mean(axis=0)) @ np.column_stack([east, north]))
