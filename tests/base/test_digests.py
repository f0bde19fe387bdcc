import hashlib
from importlib import import_module

import pytest

from cellfree_gym.base.digests import folder_digest, import_digest


def test_a_folders_digest_sees_any_file_at_any_depth(tmp_path):
    digests = set()
    for number, (name, text) in enumerate([("a.py", "1"), ("a.py", "2"), ("new/deep/b.py", "1")]):
        folder = tmp_path / str(number)
        (folder / name).parent.mkdir(parents=True)
        (folder / "a.py").write_text("1")
        (folder / name).write_text(text)
        digests.add(folder_digest(folder))
    assert len(digests) == 3


def test_a_folder_that_has_moved_is_an_error(tmp_path):
    with pytest.raises(FileNotFoundError, match="no Python source"):
        folder_digest(tmp_path / "gone")


def test_an_import_after_a_definition_is_followed(tmp_path, monkeypatch):
    (tmp_path / "early.py").write_text("def first(): ...\nimport late\n@print\nclass Last: ...\n")
    (tmp_path / "late.py").write_text("import later\n")
    (tmp_path / "later.py").write_text("")
    monkeypatch.syspath_prepend(tmp_path)
    import_module("early")
    sources = [(tmp_path / f"{name}.py").read_bytes() for name in ("early", "late", "later")]
    assert import_digest("early") == hashlib.sha256(b"\0".join(sources)).hexdigest()[:16]
