"""Runs a question's comparisons, and draws its picture."""

from collections.abc import Callable
from pathlib import Path

from cellfree_baselines.questions.plan import QUESTIONS
from cellfree_gym import Config, Results
from cellfree_gym.rendering.style import display_name, line_style, new_figure, save_figure

Compare = Callable[[tuple[str, ...], Config, Path], Results]
"""Of policies, on a config, with a folder to resume from."""


def answer(name: str, configs: list[list[Config]], compare: Compare, folder: Path) -> str:
    """Write the picture into `folder`, and return its means and 95% intervals as a table."""
    question = QUESTIONS[name]
    count = len(question.variants) if question.apart else 1
    figure = new_figure(1.5 + 3.5 * count)
    panels = figure.subplots(1, count, sharey=True, squeeze=False)[0]
    ticks = [f"{value / question.x_unit:,g}" for value in question.values]
    rows = [[question.x_label, *ticks], ["---"] * (1 + len(ticks))]
    for number, (variant, row) in enumerate(zip(question.variants, configs, strict=True), 1):
        points = [
            compare(variant.policies, c, folder / name / f"{number}-{getattr(c, question.field)}")
            for c in row
        ]
        axes = panels[(number - 1) % count]
        if question.apart:
            axes.set_title(variant.label.removeprefix(", "), fontsize="medium")
        for policy in variant.policies:
            label = display_name(policy) + variant.label
            estimates = [results.estimate(policy, question.metric) for results in points]
            means, errors = zip(*estimates, strict=True)
            style = line_style(policy) | (variant.style or {})
            shown = display_name(policy) if question.apart else label
            axes.errorbar(question.values, means, errors, label=shown, markersize=4, **style)
            rows.append([label, *(f"{mean:.3f} ± {error:.3f}" for mean, error in estimates)])
    for axes in panels:
        axes.set(xscale=question.x_scale, xlabel=question.x_label)
        axes.set_xticks(question.values, ticks)
        axes.minorticks_off()
        axes.grid(alpha=0.3)
    panels[0].set_ylabel(question.y_label)
    panels[0].legend(fontsize="small")
    save_figure(figure, folder / name)
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)
