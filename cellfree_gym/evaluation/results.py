"""The outcome of a comparison, and its files."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

import pydantic

from cellfree_gym.base.atomic import atomic_write
from cellfree_gym.config_files import config_from_dict, config_to_dict
from cellfree_gym.interface.extension import EXTENSIONS
from cellfree_gym.jobs.store import read_document, write_document
from cellfree_gym.report.formats import (
    as_csv,
    as_html,
    as_latex,
    as_markdown,
    as_text,
    episode_rows,
)
from cellfree_gym.report.scores import Scores, StoredComparison

if TYPE_CHECKING:
    import pandas as pd

_FORMAT, _VERSION = "cellfree-gym-results", 3
"""Each version only adds fields, which take their defaults in older files."""

_TABLES = {"episodes.csv": as_csv, "table.md": as_markdown, "table.tex": as_latex}
_CHARTS = [stem for extension in EXTENSIONS for stem in extension.charts]
_STEMS = ["throughput_cdf", "spectral_efficiency_cdf", "paired_differences", *_CHARTS]
_FIGURES = [f"{stem}.{suffix}" for stem in _STEMS for suffix in ("png", "pdf")]
OUTPUTS = ["results.json", *_TABLES, *_FIGURES]


class Results(Scores):
    """What `evaluate` and `load_results` return. `print(results)` shows the tables."""

    def __str__(self) -> str:
        return as_text(self)

    def __repr__(self) -> str:
        return f"<Results of {self.names} on {len(self.seeds)} seeds>"

    def _repr_html_(self) -> str:
        return as_html(self)

    def to_dataframe(self) -> "pd.DataFrame":
        """The rows of episodes.csv. It needs the `tables` extra."""
        try:
            import pandas as pd
        except ModuleNotFoundError as error:
            raise ImportError(
                'to_dataframe needs pandas: in the checkout, run pip install ".[tables]"'
            ) from error
        return pd.DataFrame(episode_rows(self))

    def to_markdown(self) -> str:
        return as_markdown(self)

    def to_latex(self) -> str:
        return as_latex(self)

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write results.json, episodes.csv, table.md and table.tex.

        A folder that has results already is refused, unless `overwrite` is set. Their figures are
        then deleted, as they would not match.
        """
        folder = Path(folder)
        taken = [name for name in [*OUTPUTS, "experiment.json"] if (folder / name).exists()]
        if taken and not overwrite:
            raise ValueError(
                f"{folder / taken[0]} exists: choose another folder, or overwrite=True"
            )
        folder.mkdir(parents=True, exist_ok=True)
        content = {"config": config_to_dict(self.config)}
        content |= self._record.model_dump(exclude={"config"}, exclude_defaults=True, by_alias=True)
        write_document(folder / "results.json", _FORMAT, content, _VERSION)
        for name in _FIGURES:
            (folder / name).unlink(missing_ok=True)
        for name, render in _TABLES.items():
            with atomic_write(folder / name) as file:
                file.write(render(self).encode())


def load_results(path: str | os.PathLike[str]) -> Results:
    """Read a results.json, or the folder that has one. A damaged file raises `ValueError`."""
    path = Path(path, "results.json") if Path(path).is_dir() else Path(path)
    content = read_document(path, _FORMAT, _VERSION)
    try:
        if not isinstance(content.get("config"), dict):
            raise ValueError("it has no config")
        content["config"] = config_from_dict(content["config"])
        return Results(StoredComparison.model_validate(content))
    except pydantic.ValidationError as error:
        problem = error.errors(include_input=False)[0]
        place = ".".join(map(str, problem["loc"]))
        cause = problem["msg"].removeprefix("Value error, ")
        raise ValueError(f"{path}: {f'{place!r:.200}: ' if place else ''}{cause}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
