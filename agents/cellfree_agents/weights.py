"""The weights file: plain arrays, and the recipe that made them. Reading one never runs code.

It is an .npz archive of float32 arrays with one more member, `header.json`.
"""

import io
import json
import math
import os
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, TypeAlias

import numpy as np
import pydantic

from cellfree_agents.distribution import Ranges, Setting, shifted_fields
from cellfree_agents.layers import Shapes
from cellfree_gym import Config
from cellfree_gym.base.arrays import Floats32
from cellfree_gym.base.atomic import atomic_write

FORMAT = "cellfree-gym weights"
FORMAT_VERSION = 1
HEADER = "header.json"
FILE_NAME = "weights.npz"
"""In a training folder."""

MAX_BYTES = 16 * 2**20
"""Of the file, and of its content once unpacked."""
MAX_ARRAYS = 1_000

SHIPPED = Path(__file__).with_name("shipped")
"""The folder of the shipped weights, each under its agent's name."""


class Recipe(pydantic.BaseModel):
    """How a set of weights was made."""

    model_config = pydantic.ConfigDict(frozen=True, strict=True, allow_inf_nan=False)

    command: str
    seed: int
    steps: int
    """The slots simulated, over all envs."""
    cpu_seconds: float
    release: str
    """The version of cellfree-gym."""
    config: dict[str, Setting]
    """The fields of the training config, with a digest in place of a layout."""


class _Header(pydantic.BaseModel):
    agent: str
    arrays: list[str]
    recipe: Recipe


@dataclass(frozen=True, eq=False)
class Weights:
    """An agent's parameters."""

    agent: str
    arrays: Mapping[str, Floats32]
    recipe: Recipe
    source: str = field(default="the weights", repr=False)
    """What error messages call them."""


WeightsSource: TypeAlias = Weights | str | os.PathLike[str]


class TrainedAgent:
    """Tells a comparison how a scheduler's weights were made, and where they may not hold."""

    _weights: Weights
    _config: Config | None = None
    _ignored: ClassVar[tuple[str, ...]] = ()
    """The config fields that its training does not depend on."""
    _ranges: ClassVar[Ranges] = {}

    def parameters(self) -> dict[str, float | int | str]:
        """The budget and the seed of the training run."""
        recipe = self._weights.recipe
        return {"training_steps": recipe.steps, "training_seed": recipe.seed}

    def cautions(self) -> list[str]:
        """What in the config is far from the one that the weights were trained on."""
        config, trained = self._config, self._weights.recipe.config
        if not (far := config and shifted_fields(trained, config, self._ignored, self._ranges)):
            return []
        return [
            f"this config is far from what the agent was trained on: {', '.join(far)}; "
            f"`cellfree-gym train {self._weights.agent}` trains it on this one"
        ]


def open_weights(source: WeightsSource | None, agent: str, shapes: Shapes) -> Weights:
    """Open the weights of `agent`, which must hold exactly these arrays. None: the shipped ones."""
    source = SHIPPED / f"{agent}.npz" if source is None else source
    if not isinstance(source, Weights | str | os.PathLike):
        raise ValueError(f"weights must be the path of a file or a training folder, not {source!r}")
    weights = source if isinstance(source, Weights) else load_weights(source)
    if weights.agent != agent:
        raise ValueError(f"{weights.source}: these are weights of {weights.agent!r}, not {agent!r}")
    found = {name: array.shape for name, array in weights.arrays.items()}
    for name in sorted({*shapes, *found}):
        if found.get(name) != shapes.get(name):
            raise ValueError(
                f"{weights.source}: the array {name!r} has shape {found.get(name, 'none')}, "
                f"but {agent} needs {shapes.get(name, 'no such array')}"
            )
    return weights


def save_weights(weights: Weights, path: Path) -> None:
    """Write the file atomically. Equal weights give equal bytes."""
    header = _Header(agent=weights.agent, arrays=list(weights.arrays), recipe=weights.recipe)
    stamped = {"format": FORMAT, "format_version": FORMAT_VERSION} | header.model_dump()
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr(zipfile.ZipInfo(HEADER), json.dumps(stamped, indent=1))
        for name, array in weights.arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as member:
                np.save(member, np.asarray(array, dtype="<f4", order="C"))
    _parse(content.getvalue(), str(path))  # Never replace a good file with an unreadable one.
    with atomic_write(path) as file:
        file.write(content.getvalue())


def load_weights(path: str | os.PathLike[str]) -> Weights:
    """Read a weights file, or the one in a training folder."""
    path = Path(path)
    if path.is_dir():
        path /= FILE_NAME
    if not path.is_file():
        raise ValueError(f"{path}: there is no such weights file")
    with path.open("rb") as file:
        return _parse(file.read(MAX_BYTES + 1), str(path))


class _RefusedError(Exception):
    """A cause that is worth more to the user than "damaged"."""


def _parse(content: bytes, source: str) -> Weights:
    try:
        members = _unpack(content)
        header = _read_header(members)
        arrays = {name: _read_array(name, members) for name in header.arrays}
    except _RefusedError as error:
        raise ValueError(f"{source}: {error}") from None
    except Exception as error:  # zipfile, zlib, json and NumPy raise a dozen types on bad bytes.
        raise ValueError(f"{source}: damaged, or not a weights file ({_cause(error)})") from None
    return Weights(header.agent, arrays, header.recipe, source)


def _cause(error: Exception) -> str:
    if isinstance(error, pydantic.ValidationError):
        problem = error.errors()[0]
        return f"{'.'.join(map(str, problem['loc']))}: {problem['msg']}"
    return f"{error!s:.100}" or type(error).__name__


def _unpack(content: bytes) -> dict[str, bytes]:
    too_large = f"too large: weights have at most {MAX_BYTES >> 20} MiB and {MAX_ARRAYS:,} arrays"
    if len(content) > MAX_BYTES:
        raise _RefusedError(too_large)
    members = {}
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        entries = archive.infolist()
        if len(entries) > MAX_ARRAYS + 1 or sum(e.file_size for e in entries) > MAX_BYTES:
            raise _RefusedError(too_large)
        for entry in entries:
            # The other methods unpack without bound, whatever size the entry declares.
            if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError("unknown compression")
            with archive.open(entry) as member:
                members[entry.filename] = member.read(entry.file_size + 1)
    return members


def _read_header(members: dict[str, bytes]) -> _Header:
    if HEADER not in members:
        raise ValueError(f"it has no {HEADER}")
    data: Any = json.loads(members[HEADER])
    if not isinstance(data, dict) or data.get("format") != FORMAT:
        raise ValueError(f"its {HEADER} does not name the format {FORMAT!r}")
    version = data.get("format_version")
    if type(version) is not int or version < 1:
        raise ValueError(f"format_version is {version!r}")
    if version > FORMAT_VERSION:
        raise _RefusedError(
            f"written in the newer weights format {version}, and this release reads up to "
            f"{FORMAT_VERSION}: upgrade cellfree-gym"
        )
    return _Header.model_validate(data)


def _read_array(name: str, members: dict[str, bytes]) -> Floats32:
    if f"{name}.npy" not in members:
        raise ValueError(f"the array {name!r} is missing")
    stream = io.BytesIO(members[f"{name}.npy"])
    np.lib.format.read_magic(stream)
    shape, by_column, dtype = np.lib.format.read_array_header_1_0(stream)
    values = stream.read()
    if dtype != np.dtype("<f4"):
        raise ValueError(f"the array {name!r} holds {dtype}, not float32")
    if len(values) != 4 * math.prod(shape):
        raise ValueError(f"the array {name!r} does not fill its shape {shape}")
    array = np.frombuffer(values, dtype).reshape(shape, order="F" if by_column else "C")
    if not np.isfinite(array).all():
        raise _RefusedError(f"the array {name!r} holds NaN or infinity")
    return np.array(array, dtype=np.float32, order="C")
