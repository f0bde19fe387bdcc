"""What a run shows: its learning curve on tuning layouts, and its numbers for TensorBoard."""

import csv
import io
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter

from cellfree_gym import TUNING_SEEDS, Config, evaluate
from cellfree_gym.base.atomic import atomic_write
from cellfree_gym.interface.metrics import metrics_of
from cellfree_gym.interface.objectives import objective_of
from cellfree_gym.rendering.style import display_name, line_styles, new_figure, save_figure

CURVE, TENSORBOARD = "curve", "tensorboard"
"""In the run's folder."""
_FAIRNESS = ("geometric_mean", "minimum", "percentile_10", "jain_index", "outage_share")


class Curve:
    """`points` has a row for each evaluation: steps, CPU seconds, and each method's objective."""

    def __init__(self, agent: str, config: Config, episodes: int) -> None:
        self.points: list[dict[str, float]] = []
        self.reference = objective_of(config).reference
        self._agent, self._config, self._episodes = agent, config, episodes
        self._baselines = (self.reference, "random")

    def add(self, policy: Any, steps: int, cpu_seconds: float) -> dict[str, dict[str, float]]:
        """Evaluate the policy, and give each method's objective and the policy's fairness.

        The baselines run once, since the layouts stay the same.
        """
        baselines = {
            name: self.points[0][name] if self.points else self._score(name)["objective"]
            for name in self._baselines
        }
        metrics = self._score(policy)
        scores = {self._agent: metrics.pop("objective")} | baselines
        self.points.append({"steps": steps, "cpu_seconds": round(cpu_seconds, 1)} | scores)
        return {"objective": scores, "fairness": metrics}

    def describe_last(self) -> str:
        point = self.points[-1]
        own, reference = point[self._agent], point[self.reference]
        gain = f" ({own / reference - 1:+.1%})" if reference > 0 else ""
        return (
            f"step {point['steps']:,}: {self._agent} {own:.4f}, "
            f"{self.reference} {reference:.4f}{gain}"
        )

    def save(self, folder: Path) -> None:
        """Write curve.csv, curve.png and curve.pdf."""
        table = io.StringIO()
        writer = csv.DictWriter(table, list(self.points[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(self.points)
        with atomic_write(folder / f"{CURVE}.csv") as file:
            file.write(table.getvalue().encode())

        figure = new_figure()
        axes = figure.subplots()
        styles = line_styles([self._agent, *self._baselines])
        steps, scores = ([point[name] for point in self.points] for name in ("steps", self._agent))
        axes.plot(steps, scores, label=display_name(self._agent), **styles[self._agent])
        for name in self._baselines:
            style: dict[str, Any] = styles[name] | {"marker": ""}
            axes.axhline(self.points[0][name], label=display_name(name), **style)
        shown = metrics_of(self._config)["objective"]
        axes.set_xlim(left=0)
        axes.set_xlabel("Training steps (slots)")
        axes.set_ylabel(shown.title + (shown.unit and f" ({shown.unit})"))
        axes.set_title(f"Mean over {self._episodes} tuning episodes", fontsize="medium")
        axes.grid(True, alpha=0.3)
        axes.legend()
        save_figure(figure, folder / CURVE)

    def _score(self, policy: Any) -> dict[str, float]:
        seeds = TUNING_SEEDS[: self._episodes]
        results = evaluate({"it": policy}, seeds=seeds, config=self._config, progress=False)
        return {m: float(results.values("it", m).mean()) for m in ("objective", *_FAIRNESS)}


class EventLog:
    """A new event file, which hides what earlier ones logged from `first_step` on.

    TensorBoard's own writer works in a thread, which answers a full disk with a traceback.
    """

    def __init__(self, folder: Path, first_step: int) -> None:
        folder.mkdir(exist_ok=True)
        self._path = folder / f"events.out.tfevents.{time.time():.6f}"
        self._write(file_version="brain.Event:2")
        self._write(step=first_step, session_log=SessionLog(status=SessionLog.START))

    def add(self, group: str, scalars: Mapping[str, float], step: int) -> None:
        values = [Summary.Value(tag=f"{group}/{k}", simple_value=v) for k, v in scalars.items()]
        self._write(step=step, summary=Summary(value=values))

    def _write(self, **fields: Any) -> None:
        try:
            with self._path.open("ab") as file:
                RecordWriter(file).write(Event(wall_time=time.time(), **fields).SerializeToString())
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self._path)) from error
