"""Runs a question's comparisons, and draws its picture."""

from collections.abc import Callable
from pathlib import Path

from cellfree_baselines.questions.plan import QUESTIONS
from cellfree_gym import Config, Results
from cellfree_gym.internal.figures import display_name, line_style, new_figure, save_figure

Compare = Callable[[tuple[str, ...], Config, Path], Results]
"""Of policies, on a config, with a folder to resume from."""


def answer(name: str, configs: list[list[Config]], compare: Compare, folder: Path) -> str:
    """Write the picture into `folder`, and return its means and 95% intervals as a table."""
    question, figure = QUESTIONS[name], new_figure()
    axes, ticks = figure.subplots(), [f"{value:,g}" for value in question.values]
    rows = [[f"`{question.field}`", *ticks], ["---"] * (1 + len(ticks))]
    for number, (variant, row) in enumerate(zip(question.variants, configs, strict=True), 1):
        points = [
            compare(variant.policies, c, folder / name / f"{number}-{getattr(c, question.field)}")
            for c in row
        ]
        for policy in variant.policies:
            label = display_name(policy) + variant.label
            estimates = [results.estimate(policy, question.metric) for results in points]
            means, errors = zip(*estimates, strict=True)
            style = line_style(policy) | (variant.style or {})
            axes.errorbar(question.values, means, errors, label=label, markersize=4, **style)
            rows.append([label, *(f"{mean:.3f} ± {error:.3f}" for mean, error in estimates)])
    axes.set(xscale="log", xlabel=question.x_label, ylabel=question.y_label)
    axes.set_xticks(question.values, ticks)
    axes.minorticks_off()
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small")
    save_figure(figure, folder / name)
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)
