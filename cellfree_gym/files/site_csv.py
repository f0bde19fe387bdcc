"""Reads sites from a table of positions, in lengths or in latitude and longitude."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np

from cellfree_gym.base import limits
from cellfree_gym.base.arrays import Floats
from cellfree_gym.files.options import how_to_say, key_of
from cellfree_gym.files.table import (
    COMMENT,
    PERHAPS_A_SETUP,
    Labels,
    NumberStyle,
    Row,
    Table,
    is_number,
    label_key,
    match_labels,
    number_labels,
    refuse_total,
    tidy,
)
from cellfree_gym.layout import LayoutSet, Site, check_size

_Rows: TypeAlias = dict[str, list[Row]]
"""By kind, "ru" and then "ue", its rows."""
_Setup: TypeAlias = dict[str, list[int]]
"""By kind, which of its rows belong to one setup."""

_KINDS = {
    "ru": re.compile(r"(ru|ap|bs|radio.?unit|access.?point|base.?station)([\W\d_].*)?", re.I),
    "ue": re.compile(r"(ue|user|user.?equipment)([\W\d_].*)?", re.I),
}
_PERHAPS_A_UE = re.compile(r"(ue|user|ut|rx|receiver|terminal|client|ms|sta)s?[ _-]?\d*", re.I)
_PERHAPS_A_HEIGHT = re.compile(r"height|^alt(\b|_)|altitude|^elev|^z[\W_]", re.I)
_UE_HEIGHT = re.compile("(ue|user)(height|z)|h(ue|ut)")
_UNIT_IN_A_NOTE = re.compile(
    r"(?:\bin |units?\W+|[(\[])(km|kilomet[er]{2}s|ft|feet|cm|mm)\b(?!.wave)"
)
_MOST = {"ru": limits.MAX_RUS, "ue": limits.MAX_UES}
_MOST_SHARED_ROWS = 5_000_000
_EQUATOR_RADIUS_M, _FLATTENING = 6_378_137.0, 1 / 298.257223563  # WGS 84
_MOST_RADIUS_M = 250e3
"""Up to here, the projection shortens no distance by more than 0.1%."""
_PART = r"(\d+(?:[.,]\d*)?(?:e[+-]?\d+)?|[.,]\d+)"
_ANGLE = re.compile(
    rf"([nsew+-]?) ?{_PART}(?: ?[°o] ?(?:{_PART} ?(?:['′] ?(?:{_PART} ?[\"'′]*)?)?)?)? ?([nsew]?)"
)


def read_site(table: Table, order: Labels | None = None) -> Site | LayoutSet:
    """The table's site, or one for each setup. Without a column of kinds, every row is an RU.

    Args:
        table: a table of positions.
        order: the labels of the gains that these positions belong to. Rows that carry the same
            labels are put in their order.
    """
    order, doubts = order or {}, list[str]()
    rows = _rows_by_kind(table, doubts)
    if not rows["ru"]:
        raise ValueError("no row has the kind ru, but a site needs at least one RU")
    setups = _split_setups(table, rows, order.get("setup"), doubts)
    check_size(len(setups[0]["ru"]), len(setups[0]["ue"]))
    points = _read_points(table, rows, doubts)

    def placed(kind: str, indices: list[int]) -> Floats:
        own = [rows[kind][index] for index in indices]
        return points[kind][indices][_by_label(table, own, order.get(kind, []), doubts)]

    sites = (Site(*(placed(*own) for own in setup.items() if own[1])) for setup in setups)
    return (next(sites) if len(setups) == 1 else LayoutSet(sites)).assuming(doubts)


def _rows_by_kind(table: Table, doubts: list[str]) -> _Rows:
    rows: _Rows = {"ru": [], "ue": []}
    kind_column, has_setups = _kind_column(table), bool(table.find("setup"))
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
            kind = "ru"
        table.check_width((number, cells))
        rows[kind].append((number, cells))
        if len(rows[kind]) > _MOST[kind] and not has_setups:
            raise ValueError(
                f"row {number}: more {kind.upper()}s than the limit of {_MOST[kind]:,}"
            )
    if kind_column is None:
        doubts += _doubts_of_kinds(table, rows["ru"])
    return rows


def _kind_of(word: str) -> str | None:
    return next((kind for kind, words in _KINDS.items() if words.fullmatch(word)), None)


def _kind_column(table: Table) -> int | None:
    """The one named kind, or else the first in which some row says that it is a UE."""
    if table.find("kind"):
        return table.index("kind")
    kinds: list[set[str | None]] = [set() for _ in table.columns]
    for _, cells in table.rows():
        for index, cell in enumerate(cells[: len(table.columns)]):
            word = "" if is_number(cell) else tidy(cell)
            if _PERHAPS_A_UE.fullmatch(word.removesuffix(" equipment")):
                return index
            if not COMMENT.match(cells[0]):
                kinds[index].add(_kind_of(word) if word else None)
    # Names such as "user room" count only if every row has one of a kind.
    return next((index for index, found in enumerate(kinds) if found == {"ru", "ue"}), None)


def _doubts_of_kinds(table: Table, rows: list[Row]) -> Iterator[str]:
    """Signs that a table without kinds holds more than RUs."""
    if table.columns[0].name == "ue" and not table.find("ru"):
        raise ValueError(
            f"the column {table.columns[0].title!r} says that all rows are UEs, but a site needs "
            "RUs: list both, with a column kind of ru and ue. If they are RUs, rename that column"
        )
    for index, column in enumerate(table.columns):
        words = {key_of(cells[index]) for _, cells in rows}
        is_flag = re.fullmatch("is(ru|ap|bs|ue|user)", column.name)
        if len(words) > 1 and (is_flag or (words & {"ru", "ap"} and "" not in words)):
            yield (
                f"the column {column.title[:40]!r} is not read, so every row is an RU: if some are "
                "UEs, add a column kind of ru and ue"
            )


def _split_setups(
    table: Table, rows: _Rows, order: list[str] | None, doubts: list[str]
) -> list[_Setup]:
    """The setups. A column that may well mean something else counts only if it gives a set."""
    whole = [{kind: list(range(len(own))) for kind, own in rows.items()}]
    if not (found := table.find("setup")):
        doubts += _doubts_of_setups(table, rows)
        return whole
    column, cells = table.columns[found[0]], [row[found[0]] for _, row in rows["ru"] + rows["ue"]]
    is_sure = column.exact and all(re.search(r"\d|^\s*$", cell) for cell in cells)
    try:
        table.index("setup")
        setups = _group(rows, list(map(tidy, cells)), order)
        if len(setups) > 1 and not is_sure and sum(map(len, setups[0].values())) < 2:
            raise ValueError("each setup would be a single RU")
    except ValueError as error:
        if is_sure:
            raise
        doubts.append(f"the column {column.title[:40]!r} is not read as setups: {error}")
        return whole
    return setups or whole


def _group(rows: _Rows, labels: list[str], order: list[str] | None) -> list[_Setup]:
    """By the label of each row, RUs first. A row without one belongs to every setup."""
    numbers, keys = number_labels([label for label in labels if label])
    check_size(1, 1, len(keys))
    setups: list[_Setup] = [{"ru": [], "ue": []} for _ in keys]
    entries = [(kind, index) for kind, own in rows.items() for index in range(len(own))]
    if len(keys) * labels.count("") > _MOST_SHARED_ROWS:
        raise ValueError(
            f"the setups share more rows than the limit of {_MOST_SHARED_ROWS:,} in all"
        )
    numbered = iter(numbers)
    for (kind, index), label in zip(entries, labels, strict=True):
        for setup in [setups[next(numbered)]] if label else setups:
            setup[kind].append(index)
    sizes = [f"{len(setup['ru'])} RUs and {len(setup['ue'])} UEs" for setup in setups]
    for key, size, setup in zip(keys, sizes, setups, strict=True):
        if size != sizes[0] or not setup["ru"]:
            first = f", and setup {keys[0][:40]} has {sizes[0]}" * (size != sizes[0])
            raise ValueError(
                f"setup {key[:40]} has {size}{first}, but all need one size and an RU: leave the "
                "setup empty in rows that belong to all, or rename the column if it is no setup"
            )
    return [setups[place] for place in match_labels(keys, order) or range(len(keys))]


def _doubts_of_setups(table: Table, rows: _Rows) -> Iterator[str]:
    """Columns by which the UEs fall into groups of one size, while the RUs repeat or stay."""
    plane = _plane(table)
    spots = [tuple(cells[index] for index in plane.values()) for _, cells in rows["ru"]]
    for index, column in enumerate(table.columns):
        counts = Counter(cells[index].strip() for _, cells in rows["ue"])
        if len(counts) < 2 or len(set(counts.values())) > 1:
            continue
        of_rus = [cells[index].strip() for _, cells in rows["ru"]]
        repeat = set(of_rus) == set(counts) and len(set(spots)) * len(counts) <= len(spots)
        if repeat or (not any(of_rus) and PERHAPS_A_SETUP.fullmatch(column.name)):
            yield (
                f"the column {column.title[:40]!r} is not read, so all rows are one site. If it "
                f"numbers setups, say {how_to_say(setup=column.title)}"
            )
            return


def _by_label(table: Table, rows: list[Row], wanted: list[str], doubts: list[str]) -> list[int]:
    """The rows' order: that of the wanted labels, if some column of names has them all."""
    for index, column in enumerate(table.columns if wanted else []):
        if re.fullmatch("kind|ru|ue|(site|node)?(name|label|id)?", column.name) and column.title:
            places = match_labels([label_key(tidy(cells[index])) for _, cells in rows], wanted)
            if places:
                return places
    if all(map(str.isdecimal, wanted)) and wanted != sorted(wanted, key=float):
        doubts.append(
            f"the rows are taken in the gains' order, which is {', '.join(wanted[:12])}: to be "
            "sure, add a column name with the gains' labels"
        )
    return list(range(len(rows)))


def _plane(table: Table) -> dict[str, int]:
    """The columns of the ground coordinates, east first."""
    axes = ("x", "y") if table.find("x") and table.find("y") else ("lon", "lat")
    return {axis: index for axis in axes if (index := table.index(axis)) is not None}


def _read_points(table: Table, rows: _Rows, doubts: list[str]) -> dict[str, Floats]:
    """By kind, each row's x, y and perhaps height in metres."""
    plane, heights, everyone = _plane(table), table.find("z"), rows["ru"] + rows["ue"]
    named_z = bool(heights) and table.columns[heights[0]].exact
    if named_z:
        table.index("z")
    numbers = (tidy(cells[i]) for _, cells in everyone for i in [*plane.values(), *heights[:1]])
    style = NumberStyle(list(filter(None, numbers)), table.delimiter)
    lengths = list(plane.values()) if "x" in plane else []
    table.apply_unit_column(lengths)
    scales = table.scales(lengths + heights * named_z)
    ground = np.column_stack(
        [_numbers(everyone, index, axis, style, scales.get(index)) for axis, index in plane.items()]
    )
    if not lengths:
        in_radians = [(table.columns[i].unit or "").startswith("rad") for i in plane.values()]
        longitudes, latitudes = np.where(in_radians, np.degrees(ground), ground).T
        ground = _project(latitudes, longitudes, [number for number, _ in everyone])
    elif table.columns[lengths[0]].unit is None and (said := _UNIT_IN_A_NOTE.search(table.notes())):
        doubts.append(
            f"a title or comment speaks of {said[1]}, but x and y are read as metres: head the "
            f"columns with their unit, as in x ({said[1]})"
        )
    points = dict(zip(rows, np.split(ground, [len(rows["ru"])]), strict=True))

    unread = [c.title for c in table.columns if not heights and _PERHAPS_A_HEIGHT.search(c.title)]
    reason = "it may be above the sea"
    try:
        if heights and (z := table.index("z")) is not None:
            scale = table.scales(lengths * (table.columns[z].unit is None) + heights)[z]
            points |= {
                kind: np.column_stack([points[kind], _numbers(own, z, "z", style, scale)])
                for kind, own in rows.items()
                if any(tidy(cells[z]) for _, cells in own)
            }
    except ValueError as error:
        if named_z:
            raise
        unread, reason = [table.columns[heights[0]].title], str(error)
    doubts += [
        f"the column {title[:40]!r} is not read ({reason}), so the config's heights apply. Heights "
        f"above the ground are named z, as in {how_to_say(z=title)}"
        for title in unread[:1]
    ]
    doubts += [
        f"the column {column.title[:40]!r} is not read, so ue_height_m applies: put the heights of "
        "RUs and UEs into one column z"
        for column in table.columns
        if heights and points["ue"].shape[1] == 2 and _UE_HEIGHT.fullmatch(column.name)
    ]
    return points


def _numbers(
    rows: list[Row], index: int, axis: str, style: NumberStyle, scale: float | None
) -> Floats:
    """One coordinate of each row: in metres, or without a scale in degrees."""
    values = []
    for number, cells in rows:
        if not (cell := tidy(cells[index])):
            hint = "; give it for all of a kind or for none" if axis == "z" else ""
            raise ValueError(f"row {number}: {axis} is missing{hint}")
        try:
            values.append(_read_degrees(cell, axis) if scale is None else scale * style.read(cell))
            if abs(values[-1]) >= 1e8:
                raise ValueError("is beyond the limit of 1e8 m")
        except ValueError as error:
            raise ValueError(f"row {number}: {axis} = {cell[:40]!r} {error}") from None
    return np.array(values)


def _read_degrees(cell: str, axis: str) -> float:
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


def _project(latitudes: Floats, longitudes: Floats, rows: Sequence[int]) -> Floats:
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
