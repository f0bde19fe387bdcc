"""The manual's code runs, its links lead somewhere, and it names the whole public interface."""

import json
import math
import re
import shutil
import sys
import types
from functools import partial
from importlib import import_module
from pathlib import Path

import pytest
from stable_baselines3 import PPO

import cellfree_gym
from cellfree_gym import Config
from cellfree_gym.envs.tasks import TASKS, task_config
from cellfree_gym.interface.action import action_rows
from cellfree_gym.interface.observation import observation_rows

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
TUTORIAL = ROOT / "docs/tutorial.md"
TASK_PAGES = dict(
    re.findall(r"\[`(Cell\S+)`\]\((\S+)\)", (ROOT / "docs/tasks.md").read_text("utf-8"))
)


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def notebook_cells():
    cells = json.loads(TUTORIAL.with_suffix(".ipynb").read_bytes())["cells"]
    return [(cell["cell_type"], "".join(cell["source"])) for cell in cells]


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs blocks of code as one script in a folder of its own, and gives its names."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    learn = PPO.learn  # One rollout will do here: other tests show that it learns.
    monkeypatch.setattr(PPO, "learn", lambda model, steps: learn(model, 1))
    script = types.ModuleType("__main__")
    monkeypatch.setitem(sys.modules, "__main__", script)

    def run_blocks(blocks):
        for number, block in enumerate(blocks, 1):
            exec(compile(block, f"block {number}", "exec"), vars(script))
        return script

    return run_blocks


@pytest.mark.parametrize("page", [p for p in PAGES if snippets(p) and p != TUTORIAL], ids=name_of)
def test_the_snippets_run(page, run):
    run(snippets(page))


def test_the_notebook_is_the_tutorial():
    blocks = [
        f"```python\n{text}\n```" if kind == "code" else text for kind, text in notebook_cells()
    ]
    is_current = "\n\n".join(blocks) + "\n" == TUTORIAL.read_text("utf-8")
    assert is_current, "run: jupytext --to ipynb --update docs/tutorial.md"


def test_the_notebook_ends_in_a_figure_and_a_table(run, monkeypatch):
    short = partial(cellfree_gym.evaluate, episode_slots=10, warmup_slots=20)
    monkeypatch.setattr(cellfree_gym, "evaluate", short)
    script = run(text for kind, text in notebook_cells() if kind == "code")
    script.plt.close("all")
    assert list(script.results.names) == ["pfs", "mine", "stock PPO", "greedy"]
    assert "stock PPO" in Path("my-results/table.tex").read_text("utf-8")
    for figure in ("sweep.pdf", "my-results/throughput_cdf.pdf"):
        assert Path(figure).read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize("task", TASKS)
def test_a_task_has_a_page_of_the_fixed_form_with_its_preset_and_sizes(task):
    text = (ROOT / "docs" / TASK_PAGES[task]).read_text("utf-8")
    head, *parts = re.split(r"^## (.*)\n+", text, flags=re.MULTILINE)
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    assert "![" in head
    form = ["Question", "Observation", "Action", "Reward", "Baselines", "Results"]
    assert list(sections) in (form, [*form, "Model"])

    config = task_config(task)
    assert sections["Observation"].startswith(f"{observation_rows(config).size:,} numbers")
    assert sections["Action"].startswith(f"{action_rows(config).size:,} numbers")
    stated = eval(f"dict({', '.join(re.findall(r'`([a-z_]+=[^`]+)`', sections['Question']))})")
    assert stated == {name: getattr(config, name) for name in stated}
    if "textbook.md" not in sections["Question"]:  # Otherwise that page has the network.
        assert stated.keys() == TASKS[task].keys() - {"layout"}


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_the_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https:)([^)]+)\)", page.read_text("utf-8")):
        name, _, anchor = target.partition("#")
        path = page.parent / name if name else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


def test_the_source_names_only_pages_that_exist():
    files = [
        f for top in ("cellfree_gym", "baselines", "agents") for f in ROOT.glob(f"{top}/**/*.py")
    ]
    named = {name for f in files for name in re.findall(r"docs/[\w/-]+\.md", f.read_text("utf-8"))}
    assert "docs/environment.md" in named
    assert [name for name in named if not (ROOT / name).exists()] == []


def test_the_stated_defaults_are_the_configs():
    table = (ROOT / "docs/environment.md").read_text("utf-8").partition("| Field and default")[2]
    column = " ".join(re.findall(r"^\| (`.*?) \|", table, re.MULTILINE))
    stated = eval(f"dict({', '.join(re.findall('`(.*?)`', column))})", {"π": math.pi})
    assert len(stated) > 30
    assert stated == {name: getattr(Config(), name) for name in stated}


def test_every_config_field_is_explained():
    pages = ["environment.md", "extensions.md", *TASK_PAGES.values()]
    text = "".join((ROOT / "docs" / page).read_text("utf-8") for page in pages)
    assert [name for name in Config.model_fields if not re.search(f"`{name}[`=]", text)] == []


@pytest.mark.parametrize(
    "package",
    [
        "cellfree_gym",
        "cellfree_gym.figures",
        "cellfree_gym.physics",
        "cellfree_gym.sb3",
        "cellfree_baselines",
        "cellfree_agents",
    ],
)
def test_every_public_name_is_listed(package):
    text = (ROOT / "docs/interface.md").read_text("utf-8")
    assert [name for name in import_module(package).__all__ if f"`{name}`" not in text] == []
