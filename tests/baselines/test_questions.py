"""The command that draws docs/questions.md's pictures."""

import pytest
from PIL import Image

from cellfree_baselines.questions import QUESTIONS
from cellfree_gym import Config, evaluate
from cellfree_gym.cli import main


def test_every_question_has_valid_configs():
    for question in QUESTIONS.values():
        swept = [getattr(config, question.field) for config in question.configs(Config())[0]]
        assert swept == list(question.values)


def test_it_draws_prints_what_evaluate_gives_and_resumes(
    workspace, tiny, tiny_options, capsys, monkeypatch
):
    monkeypatch.setitem(QUESTIONS, "blocks", QUESTIONS["blocks"]._replace(values=(1, 4)))
    command = ["questions", "blocks", "--episodes", "2", "--jobs", "1", *tiny_options]
    assert main(command) == 0
    table = capsys.readouterr().out
    mean, error = evaluate(["pfs"], range(2), config=tiny, resource_blocks=4).estimate("pfs")
    assert f"| {mean:.3f} ± {error:.3f} |\n\n" in table
    with Image.open(workspace / "questions-results/blocks.png") as picture:
        assert picture.size == (1000, 680)

    runs = {file: file.stat().st_mtime_ns for file in workspace.rglob("runs/*.json")}
    assert main(command) == 0
    assert capsys.readouterr().out.endswith(table)
    assert runs == {file: file.stat().st_mtime_ns for file in runs} != {}


def test_duality_pairs_the_directions_on_both_networks(workspace, tiny, tiny_options, capsys):
    assert main(["questions", "duality", "--episodes", "2", "--jobs", "1", *tiny_options]) == 0
    table = capsys.readouterr().out
    for task, whose in (("CellFreeUL-v0", "paper's"), ("CellFreeUL-Textbook-v0", "textbook's")):
        up, down = (
            evaluate(["pfs"], range(2), env=task, config=tiny, direction=direction)
            .estimate("pfs", "geometric_mean")
            .mean
            for direction in ("uplink", "downlink")
        )
        (row,) = (line for line in table.splitlines() if f"PFS, the {whose} network, geo" in line)
        printed = [float(cell.split()[0]) for cell in row.split("|")[2:5]]
        assert printed[:2] == pytest.approx([up, down], abs=6e-4)
        assert printed[2] == pytest.approx(100 * (down / up - 1), abs=0.06)


@pytest.mark.parametrize(("name", "cost"), [("sleep", "power_share"), ("links", "links_per_ue")])
def test_a_trade_off_lists_each_point_with_its_cost(
    name, cost, workspace, tiny, tiny_options, capsys, monkeypatch
):
    question = QUESTIONS[name]
    variant = question.variants[0]._replace(policies=question.variants[0].policies[:2])
    monkeypatch.setitem(QUESTIONS, name, question._replace(values=(0.2,), variants=(variant,)))
    assert main(["questions", name, "--episodes", "2", "--jobs", "1", *tiny_options]) == 0
    policy = variant.policies[-1]
    results = evaluate([policy], range(2), env=variant.task, config=tiny, **{question.field: 0.2})
    cells = [
        "{:.3f} ± {:.3f}".format(*results.estimate(policy, m)) for m in (cost, question.metric)
    ]
    assert f"| {policy} | 0.2 | {' | '.join(cells)} |" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["pilot"], "the names are pilots, "),
        (["--set", "resource_blocks=3"], "sets resource_blocks itself"),
        (["--set", "coherence_symbols=30"], "pilot_length=40 leaves no room"),
    ],
)
def test_bad_input_is_refused_before_any_work(arguments, message, workspace, capsys):
    assert main(["questions", *arguments]) == 1
    assert message in capsys.readouterr().err
    assert not list(workspace.iterdir())
