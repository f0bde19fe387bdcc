"""Reads a `Site` from a table of positions, in lengths or in latitude and longitude."""

import re
from collections.abc import Sequence

import numpy as np

from cellfree_gym.base import limits
from cellfree_gym.base.arrays import Floats
from cellfree_gym.files.options import how_to_say
from cellfree_gym.files.table import (
    COMMENT,
    METRES_PER_UNIT,
    NumberStyle,
    Row,
    Table,
    is_number,
    refuse_total,
    tidy,
)
from cellfree_gym.layout import Site, check_size

_KINDS = {
    "RU": re.compile(r"(ru|ap|bs|radio unit|access point|base station)[ _-]?\d*", re.IGNORECASE),
    "UE": re.compile(r"(ue|user|user equipment)[ _-]?\d*", re.IGNORECASE),
}
_PERHAPS_A_UE = re.compile(r"(ue|user|rx|receiver|terminal|client|ms|sta)s?[ _-]?\d*", re.I)
_PERHAPS_A_HEIGHT = re.compile(r"height|^alt$|altitude|^elev")
_MOST = {"RU": limits.MAX_RUS, "UE": limits.MAX_UES}
_EQUATOR_RADIUS_M, _FLATTENING = 6_378_137.0, 1 / 298.257223563  # WGS 84
_MOST_RADIUS_M = 250e3
"""Up to here, the projection shortens no distance by more than 0.1%."""
_PART = r"(\d+(?:[.,]\d*)?(?:e[+-]?\d+)?|[.,]\d+)"
_ANGLE = re.compile(
    rf"([nsew+-]?) ?{_PART}(?: ?[°o] ?(?:{_PART} ?(?:['′] ?(?:{_PART} ?[\"'′]*)?)?)?)? ?([nsew]?)"
)


def read_site(table: Table) -> Site:
    """Without a column of kinds, every row is an RU."""
    axes = ("x", "y") if table.find("x") and table.find("y") else ("lon", "lat")
    plane = [index for axis in axes if (index := table.index(axis)) is not None]
    heights = table.find("z")
    named_z = bool(heights) and table.columns[heights[0]].exact
    if named_z:
        table.index("z")
    rows = _rows_by_kind(table, [*plane, *heights[:1]])
    if not rows["RU"]:
        raise ValueError("no row has the kind ru, but a site needs at least one RU")
    check_size(len(rows["RU"]), len(rows["UE"]))

    everyone = rows["RU"] + rows["UE"]
    style = NumberStyle([cell for _, cells in everyone for cell in cells if cell], table.delimiter)
    lengths = plane * (axes == ("x", "y"))
    scales = _scales(table, lengths + heights * named_z)
    ground = np.column_stack(
        [
            _numbers(everyone, place, axis, style, scales.get(plane[place]))
            for place, axis in enumerate(axes)
        ]
    )
    if not lengths:
        ground = project(ground[:, 1], ground[:, 0], [number for number, _ in everyone])
    groups = dict(zip(rows, np.split(ground, [len(rows["RU"])]), strict=True))

    unread = [c.title for c in table.columns if not heights and _PERHAPS_A_HEIGHT.search(c.name)]
    reason = "it may be above the sea"
    try:
        if heights and table.index("z") is not None:
            scale = _scales(table, lengths * (table.columns[heights[0]].unit is None) + heights)
            groups |= {
                kind: np.column_stack(
                    [groups[kind], _numbers(own, 2, "z", style, scale[heights[0]])]
                )
                for kind, own in rows.items()
                if any(cells[2] for _, cells in own)
            }
    except ValueError as error:
        if named_z:
            raise
        unread, reason = [table.columns[heights[0]].title], str(error)
    return Site(*(points for points in groups.values() if len(points))).assuming(
        f"the column {title[:40]!r} is not read ({reason}), so the config's heights apply. Heights "
        f"above the ground are named z, as in {how_to_say(z=title[:40])}"
        for title in unread[:1]
    )


def _scales(table: Table, indices: list[int]) -> dict[int, float]:
    """By column, the metres in its unit."""
    columns = [table.columns[index] for index in indices]
    for column in columns:
        if column.unit is not None and column.unit not in METRES_PER_UNIT:
            raise ValueError(
                f"row {table.header_line}: {column.name} is in {column.unit[:20]!r}, but must be "
                "in m, km, cm, mm or ft; columns of degrees are named lat and lon"
            )
        bare = [other.name for other in columns if other.unit is None]
        if bare and METRES_PER_UNIT[column.unit or "m"] != 1:
            raise ValueError(
                f"row {table.header_line}: {column.name} is in {column.unit}, but {bare[0]} has "
                "no unit; give it"
            )
    return {index: METRES_PER_UNIT[table.columns[index].unit or "m"] for index in indices}


def _kind_of(word: str) -> str | None:
    return next((kind for kind, words in _KINDS.items() if words.fullmatch(word)), None)


def _kind_column(table: Table) -> int | None:
    """The one named kind, or else the first in which some row says that it is a UE."""
    if table.find("kind"):
        return table.index("kind")
    for _, cells in table.rows():
        for index, cell in enumerate(cells[: len(table.columns)]):
            if not is_number(cell) and _PERHAPS_A_UE.fullmatch(
                tidy(cell).removesuffix(" equipment")
            ):
                return index
    return None


def _rows_by_kind(table: Table, coordinates: list[int]) -> dict[str, list[Row]]:
    rows: dict[str, list[Row]] = {"RU": [], "UE": []}
    kind_column = _kind_column(table)
    for number, cells in table.rows():
        word = "" if kind_column is None else tidy(cells[kind_column])
        kind = _kind_of(word)
        if kind is None and COMMENT.match(cells[0]) and not (kind_column and word):
            continue
        if kind is None and kind_column is not None:
            found = repr(word[:40]) if word else "missing"
            raise ValueError(
                f"row {number}: kind is {found}, but must be ru (or AP) or ue (or user)"
            )
        if kind is None:
            refuse_total(number, cells[0])
            kind = "RU"
        table.check_width((number, cells))
        rows[kind].append((number, [tidy(cells[column]) for column in coordinates]))
        if len(rows[kind]) > _MOST[kind]:
            raise ValueError(f"row {number}: more {kind}s than the limit of {_MOST[kind]:,}")
    return rows


def _numbers(
    rows: list[Row], place: int, axis: str, style: NumberStyle, scale: float | None
) -> Floats:
    """One coordinate of each row: in metres, or without a scale in degrees."""
    values = []
    for number, cells in rows:
        if not (cell := cells[place]):
            hint = "; give it for all of a kind or for none" if axis == "z" else ""
            raise ValueError(f"row {number}: {axis} is missing{hint}")
        try:
            values.append(read_degrees(cell, axis) if scale is None else scale * style.read(cell))
            if abs(values[-1]) >= 1e8:
                raise ValueError("is beyond the limit of 1e8 m")
        except ValueError as error:
            raise ValueError(f"row {number}: {axis} = {cell[:40]!r} {error}") from None
    return np.array(values)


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
