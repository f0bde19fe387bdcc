"""The weights file: plain arrays, and the recipe that made them. Reading one never runs code.

It is an .npz archive of float32 arrays with one more member, `header.json`.
"""

import io
import json
import os
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar, TypeAlias

import numpy as np
import pydantic

from cellfree_agents.distribution import Ranges, Setting, shifted_fields
from cellfree_agents.layers import Shapes
from cellfree_gym import Config
from cellfree_gym.base.arrays import Floats32
from cellfree_gym.base.atomic import atomic_write
from cellfree_gym.files.arrays import Npz

FORMAT = "cellfree-gym weights"
FORMAT_VERSION = 1
HEADER = "header.json"
FILE_NAME = "weights.npz"
"""In a training folder."""

MAX_BYTES = 16 * 2**20
"""Of the file, and of its content once unpacked."""
MAX_ARRAYS = 1_000
_TOO_LARGE = f"too large: weights have at most {MAX_BYTES >> 20} MiB and {MAX_ARRAYS:,} arrays"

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


class _Stamp(pydantic.BaseModel):
    format: str
    format_version: int = pydantic.Field(strict=True, ge=1)


class _Header(_Stamp):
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


def on_the_papers_model(config: Config) -> bool:
    """Whether `compare` lists an agent unasked that has seen only the paper's radio model."""
    return config.radio_model == "paper"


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
    header = {"format": FORMAT, "format_version": FORMAT_VERSION, "agent": weights.agent}
    header |= {"arrays": list(weights.arrays), "recipe": weights.recipe.model_dump()}
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr(zipfile.ZipInfo(HEADER), json.dumps(header, indent=1))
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


def _parse(content: bytes, source: str) -> Weights:
    try:
        if len(content) > MAX_BYTES:
            raise ValueError(_TOO_LARGE)
        archive = Npz(io.BytesIO(content))
        sizes = [member.file_size for member in archive.members.values()]
        if len(sizes) > MAX_ARRAYS + 1 or sum(sizes) > MAX_BYTES:
            raise ValueError(_TOO_LARGE)
        header = _read_header(archive)
        arrays = {name: _read_array(archive, name) for name in header.arrays}
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None
    return Weights(header.agent, arrays, header.recipe, source)


def _read_header(archive: Npz) -> _Header:
    if HEADER not in archive.members:
        raise ValueError(f"not a weights file: it has no {HEADER}")
    text = archive.read_bytes(HEADER, MAX_BYTES)
    try:
        stamp = _Stamp.model_validate_json(text)
        if stamp.format != FORMAT:
            raise ValueError(f"its {HEADER} does not name the format {FORMAT!r}")
        if stamp.format_version > FORMAT_VERSION:
            raise ValueError(
                f"written in the newer weights format {stamp.format_version}, and this release "
                f"reads up to {FORMAT_VERSION}: upgrade cellfree-gym"
            )
        return _Header.model_validate_json(text)
    except pydantic.ValidationError as error:
        problem = error.errors()[0]
        place = ".".join(map(str, problem["loc"])) or HEADER
        raise ValueError(f"damaged, or not a weights file ({place}: {problem['msg']})") from None


def _read_array(archive: Npz, name: str) -> Floats32:
    if name not in archive.arrays:
        raise ValueError(f"the array {name!r} is missing")
    array = archive.arrays[name]().load()
    if array.dtype != np.dtype("<f4"):
        raise ValueError(f"the array {name!r} holds {array.dtype}, not float32")
    if not np.isfinite(array).all():
        raise ValueError(f"the array {name!r} holds NaN or infinity")
    return np.array(array, dtype=np.float32, order="C")
