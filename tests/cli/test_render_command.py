import gymnasium as gym
import numpy as np
import pytest
from PIL import Image, ImageSequence

from cellfree_gym import Config, ObservationView, make_policy
from cellfree_gym.base.seeds import policy_seed
from cellfree_gym.cli import main
from cellfree_gym.cli.commands import snapshots

SMALL = ["--set", "num_ues=12", "--set", "max_active=5", "--set", "episode_slots=30"]


def test_a_gif_has_a_column_per_policy_on_one_seed(tmp_path):
    out = tmp_path / "new" / "film.gif"
    assert main(["render", "pfs", "hfs", "--frames", "3", "--out", str(out), *SMALL]) == 0
    with Image.open(out) as gif:
        frames = [np.asarray(f.convert("RGB"), dtype=int) for f in ImageSequence.Iterator(gif)]
    assert np.shape(frames) == (3, 720, 800, 3)
    blue, orange = (
        (abs(frames[-1] - colour).max(axis=-1) < 20).sum(axis=0)
        for colour in ((0, 114, 178), (213, 94, 0))
    )
    assert blue[:400].sum() > 50 > blue[400:].sum()
    assert orange[400:].sum() > 50 > orange[:400].sum()


@pytest.mark.parametrize(("name", "start"), [("a.png", b"\x89PNG"), ("a.pdf", b"%PDF")])
def test_a_still_takes_any_label_as_text(tmp_path, name, start):
    assert main(["render", r"$\nonsense{$=random", "--out", str(tmp_path / name), *SMALL]) == 0
    assert (tmp_path / name).read_bytes().startswith(start)


def test_nothing_is_on_disk_until_the_picture_is_encoded(tmp_path, monkeypatch):
    seen = []
    monkeypatch.setattr(Image.Image, "save", lambda *_, **__: seen.append(list(tmp_path.iterdir())))
    assert main(["render", "pfs", "--frames", "1", "--out", str(tmp_path / "a.gif"), *SMALL]) == 0
    assert seen == [[]]


def test_the_episode_is_the_envs():
    config, policy = Config(num_ues=12, max_active=5), make_policy("random")
    shots = list(snapshots("random", policy, config, 7, {2, 5}))
    env = gym.make("CellFreeUL-v0", config=config)
    observation, _ = env.reset(seed=7)
    policy.reset(config, policy_seed(7))
    for _ in range(5):
        observation = env.step(policy.act(observation))[0]
    assert [snapshot.slot for snapshot in shots] == [2, 5]
    expected = ObservationView(observation, config).throughput
    np.testing.assert_array_equal(shots[-1].panels[0].heights, expected)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--out", "film.mp4"], ".gif, .png or .pdf"),
        (["--slots", "31"], "episode_slots=31"),
        (["--frames", "0"], "--frames"),
        (["--seed", "-1"], "--seed"),
        (["psf"], "'pfs'"),
        ([f"p{n}=pfs" for n in range(9)], "9 policies"),
        (["pfs", "numpy:sum"], "policy 'numpy:sum' failed on seed 0"),
    ],
)
def test_bad_input_is_named_and_the_old_file_stays(tmp_path, monkeypatch, capsys, arguments, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "schedulers.gif").write_text("old")
    assert main(["render", *arguments, *SMALL]) != 0
    assert cause in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
