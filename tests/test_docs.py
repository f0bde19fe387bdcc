"""The manual's code runs, its links lead somewhere, and it names the whole public interface."""

import re
import shutil
import sys
import types
from importlib import import_module
from pathlib import Path

import pytest
from stable_baselines3 import PPO

from cellfree_gym import Config

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=lambda p: p.name)
def test_the_snippets_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    learn = PPO.learn  # One rollout will do here: other tests show that it learns.
    monkeypatch.setattr(PPO, "learn", lambda model, steps: learn(model, 1))
    script = types.ModuleType("__main__")
    monkeypatch.setitem(sys.modules, "__main__", script)
    for number, snippet in enumerate(snippets(page), 1):
        exec(compile(snippet, f"{page.name}, snippet {number}", "exec"), vars(script))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https:)([^)]+)\)", page.read_text("utf-8")):
        name, _, anchor = target.partition("#")
        path = page.parent / name if name else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


def test_every_config_field_is_explained():
    text = "".join((ROOT / f"docs/{n}.md").read_text("utf-8") for n in ("environment", "tasks"))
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
    assert [name for name in import_module(package).__all__ if f"`{name}" not in text] == []
