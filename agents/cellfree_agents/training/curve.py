"""The learning curve: the objective on tuning layouts, beside the reference scheduler's."""

import csv
import io
from pathlib import Path
from typing import Any

from cellfree_agents.training.folder import CURVE
from cellfree_gym import TUNING_SEEDS, Config, evaluate
from cellfree_gym.base.atomic import atomic_write
from cellfree_gym.interface.metrics import usual_reference
from cellfree_gym.rendering.style import display_name, line_styles, new_figure, save_figure

_OBJECTIVES = {
    0.0: "Mean throughput",
    1.0: "Geometric mean throughput",
    float("inf"): "Minimum throughput",
}
_SHARES = {"admission": "Share of UEs satisfied", "on_time": "Share of packets on time"}
_FAIRNESS = ("geometric_mean", "minimum", "percentile_10", "jain_index", "outage_share")


class Curve:
    """`points` has a row for each evaluation: steps, CPU seconds, and each method's objective."""

    def __init__(self, agent: str, config: Config, episodes: int) -> None:
        self.points: list[dict[str, float]] = []
        self.reference = usual_reference(config)
        self._agent, self._config, self._episodes = agent, config, episodes
        self._rivals = (self.reference, "random")

    def add(self, policy: Any, steps: int, cpu_seconds: float) -> dict[str, dict[str, float]]:
        """Evaluate the policy, and give each method's objective and the policy's fairness.

        The rivals run once, since the layouts stay the same.
        """
        rivals = {
            name: self.points[0][name] if self.points else self._score(name)["objective"]
            for name in self._rivals
        }
        metrics = self._score(policy)
        scores = {self._agent: metrics.pop("objective")} | rivals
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
        styles = line_styles([self._agent, *self._rivals])
        steps, scores = ([point[name] for point in self.points] for name in ("steps", self._agent))
        axes.plot(steps, scores, label=display_name(self._agent), **styles[self._agent])
        for name in self._rivals:
            style: dict[str, Any] = styles[name] | {"marker": ""}
            axes.axhline(self.points[0][name], label=display_name(name), **style)
        alpha = self._config.alpha
        objective = _OBJECTIVES.get(alpha, f"α = {alpha:g} mean throughput")
        axes.set_xlim(left=0)
        axes.set_xlabel("Training steps (slots)")
        axes.set_ylabel(_SHARES.get(str(self._config.objective), f"{objective} (bit/s/Hz)"))
        axes.set_title(f"Mean over {self._episodes} tuning episodes", fontsize="medium")
        axes.grid(True, alpha=0.3)
        axes.legend()
        save_figure(figure, folder / CURVE)

    def _score(self, policy: Any) -> dict[str, float]:
        seeds = TUNING_SEEDS[: self._episodes]
        results = evaluate({"it": policy}, seeds=seeds, config=self._config, progress=False)
        return {m: float(results.values("it", m).mean()) for m in ("objective", *_FAIRNESS)}
