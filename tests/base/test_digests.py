import pytest

from cellfree_gym.base.digests import folder_digest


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
