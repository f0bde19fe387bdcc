import errno

import pytest

from cellfree_gym.base.atomic import atomic_write
from cellfree_gym.jobs import store
from cellfree_gym.jobs.store import locked


def test_a_folder_has_one_run_at_a_time(tmp_path):
    with locked(tmp_path):
        for _ in range(2):  # A refusal leaves the lock as it is.
            with pytest.raises(ValueError, match="in use by another run"), locked(tmp_path):
                pass
    with pytest.raises(KeyError), locked(tmp_path):
        raise KeyError
    with locked(tmp_path):
        pass
    assert not list(tmp_path.iterdir())


def test_what_a_killed_run_left_is_cleared_away(tmp_path):
    (tmp_path / "runs").mkdir()
    for folder in (tmp_path, tmp_path / "runs"):
        with atomic_write(folder / "whole"):
            (partial,) = folder.glob(".*")
        partial.write_text("half")
    (tmp_path / store.LOCK_NAME).touch()
    (tmp_path / ".mine.partial").touch()
    with locked(tmp_path):
        pass
    assert {path.name for path in tmp_path.rglob("*")} == {"runs", "whole", ".mine.partial"}


def test_a_file_system_without_locks_gets_a_warning(tmp_path, monkeypatch):
    def refuse(_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(store.FileLock, "acquire", refuse)
    with pytest.warns(UserWarning, match="cannot be locked"), locked(tmp_path):
        pass
