import pytest
import rich.console

from cellfree_gym.jobs import tasks


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("notebook", "shown", "text"),
    [(True, True, "\rJob: 2/5\rJob: 5/5\n"), (False, True, "Job: 5/5\n"), (True, False, "")],
)
def test_a_notebook_gets_a_count_and_a_log_a_line(monkeypatch, capsys, notebook, shown, text):
    monkeypatch.setattr(rich.console, "_is_jupyter", lambda: notebook)
    monkeypatch.setattr(tasks, "_NOTEBOOK_INTERVAL_S", -1)
    with tasks.progress_bar("Job", 5, 1, shown) as advance:
        advance("a")
        advance("b", 4)
    assert capsys.readouterr() == ("", text)
