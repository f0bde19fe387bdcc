"""The outcome of a comparison, and its files."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from cellfree_gym.base.atomic import atomic_write
from cellfree_gym.evaluation.record import read_record, write_record
from cellfree_gym.evaluation.scores import Scores
from cellfree_gym.report.formats import (
    as_csv,
    as_html,
    as_latex,
    as_markdown,
    as_text,
    episode_rows,
)

if TYPE_CHECKING:
    import pandas as pd

FIGURE_STEMS = ("throughput_cdf", "paired_differences", "delay_cdf")
_FIGURES = [f"{stem}.{suffix}" for stem in FIGURE_STEMS for suffix in ("png", "pdf")]
_TABLES = {"episodes.csv": as_csv, "table.md": as_markdown, "table.tex": as_latex}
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
        write_record(self._record, folder / "results.json")
        for name in _FIGURES:
            (folder / name).unlink(missing_ok=True)
        for name, render in _TABLES.items():
            with atomic_write(folder / name) as file:
                file.write(render(self).encode())


def load_results(path: str | os.PathLike[str]) -> Results:
    """Read a results.json, or the folder that has one. A damaged file raises `ValueError`."""
    path = Path(path)
    return Results(read_record(path / "results.json" if path.is_dir() else path))
