import copy
import subprocess
import sys
import warnings

import gymnasium as gym
import matplotlib.pyplot as plt
import numpy as np
import pytest
from gymnasium.wrappers import RecordVideo
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.backends.backend_agg import FigureCanvasAgg

from cellfree_gym import Config, Layout, Simulator, Site
from cellfree_gym.interface import extension
from cellfree_gym.rendering.panels import Placement, Snapshot, throughput_panel
from cellfree_gym.rendering.scene import Scene

pytestmark = pytest.mark.filterwarnings("error", "ignore::cellfree_gym.layout.DoubtWarning")

SMALL = {"num_ues": 12, "max_active": 5, "warmup_slots": 20}
EVERYONE = np.ones(12)


def started(mode, **fields):
    env = gym.make("CellFreeUL-v0", render_mode=mode, **SMALL | fields)
    env.reset(seed=0)
    return env


def test_frames_follow_the_episode_and_leave_it_alone():
    env, unseen = started("rgb_array"), started(None)
    first = env.render()
    kept = first.copy()
    assert (first.shape, first.dtype) == ((480, 960, 3), np.uint8)
    assert env.step(EVERYONE)[1] == unseen.step(EVERYONE)[1]
    second = env.render()
    assert not np.array_equal(first, second)
    np.testing.assert_array_equal(first, kept)
    np.testing.assert_array_equal(env.render(), second)
    np.testing.assert_array_equal(copy.deepcopy(env).render()[:, :450], second[:, :450])
    env.reset(seed=1)
    assert not np.array_equal(env.render(), first)
    env.reset(seed=0)
    np.testing.assert_array_equal(env.render(), first)
    assert plt.get_fignums() == []


def test_each_ue_is_drawn_where_it_stands_in_its_state():
    spots = np.array([(x, y) for x in (5, 20, 35, 50) for y in (5, 25, 45)])
    snr_db = np.where(np.arange(12) == 0, -np.inf, 0.0)[None]
    layout = Layout(snr_db, [np.arange(12) / 2], ru_positions_m=[[27, 15]], ue_positions_m=spots)
    config = Config(layout=layout, max_active=7, warmup_slots=50)
    simulator, scene = Simulator(config), Scene(config)
    simulator.reset(0)
    seen = set()
    for _ in range(12):
        slot = simulator.step(EVERYONE)
        frame = scene.draw([Snapshot.of(simulator, config)])
        for ue, (x, y) in enumerate(scene.figure.axes[0].transData.transform(spots)):
            colour = frame[len(frame) - 1 - round(y), round(x)].tolist()
            state = "served" if slot.service_rates[ue] else "outage" if slot.active[ue] else "idle"
            expected = {"served": (0, 114, 178), "outage": (255, 217, 47), "idle": (255,) * 3}
            assert colour == pytest.approx(expected[state] if ue else (102,) * 3, abs=40)
            seen.add(state)
    assert len(seen) == 3


def test_the_summary_leaves_out_the_uncovered():
    panel = throughput_panel(np.array([1.0, 0, 4]), np.array([True, False, True]), Config())
    assert panel.summary == ["Sum 5.0", "Geometric mean 2.000", "Minimum 1.000", "1 uncovered"]


spots = st.tuples(st.integers(1, 49), st.integers(1, 49)).map(lambda xy: np.array([xy], float))


@given(spots, spots)
def test_what_shows_of_a_wrapped_link_is_the_shortest_path(ru, ue):
    lines = Placement(ru, ue, np.zeros(2), 50, wraps=True).segments([0], [0])
    shares = np.linspace(0, 1, 2001)[:, None, None]
    points = lines[:, 0] + shares * (lines[:, 1] - lines[:, 0])
    inside = ((points >= 0) & (points < 50)).all(axis=-1).mean(axis=0)
    shown = inside @ np.linalg.norm(lines[:, 1] - lines[:, 0], axis=1)
    images = [ue + np.array([x, y]) for x in (-50, 0, 50) for y in (-50, 0, 50)]
    assert shown == pytest.approx(min(np.linalg.norm(image - ru) for image in images), abs=0.05)
    assert ru[0].tolist() in lines[:, 0].tolist()
    assert ue[0].tolist() in lines[:, 1].tolist()


@pytest.mark.parametrize(
    ("fields", "label"),
    [
        ({"layout": Layout(np.eye(2, 5), np.eye(2, 5))}, "No positions"),
        ({"layout": Layout([[-np.inf]], [[0]])}, "No positions"),
        ({"layout": Site([[5e5, 54e5]], [[5e5, 54e5]])}, "x − 500,000 (m)"),
        ({"layout": Site([[0, 0], [900, 0]]), "num_ues": 3}, "x (m)"),
        ({"num_ues": 2000, "num_rus": 100, "area_side_m": 200}, "x (m), wraps around"),
    ],
)
def test_any_network_is_drawn(fields, label):
    config = Config(warmup_slots=0, **fields)
    simulator, scene = Simulator(config), Scene(config)
    simulator.reset(0)
    simulator.step(np.ones(config.num_ues))
    frame = scene.draw([Snapshot.of(simulator, config)])
    assert scene.figure.axes[0].get_xlabel().startswith(label)
    assert frame[40:385, 80:430].min() < 50  # The RUs are black.


def test_human_mode_needs_no_screen():
    env = started("human")
    env.step(EVERYONE)
    assert env.render() is None
    assert plt.get_fignums() == []


def test_human_mode_shows_each_slot_until_closed(monkeypatch):
    monkeypatch.setattr(FigureCanvasAgg, "required_interactive_framework", "headless")
    monkeypatch.setattr("matplotlib.backend_bases.FigureManagerBase.show", lambda self: None)
    env, twin = started("human"), started("rgb_array")
    twin.render()
    for each in (env, twin):
        each.step(EVERYONE)
    np.testing.assert_array_equal(plt.gcf().axes[0].images[0].get_array(), twin.render())
    env.close()
    assert plt.get_fignums() == []


def test_record_video_works_headless(tmp_path):
    warnings.simplefilter("ignore")  # Those of moviepy. Pytest restores the filters.
    from moviepy import VideoFileClip

    env = RecordVideo(started("rgb_array", episode_slots=4), str(tmp_path / "videos"))
    env.reset(seed=0)
    for _ in range(4):
        env.step(EVERYONE)
    env.close()
    (video,) = (tmp_path / "videos").glob("*.mp4")
    with VideoFileClip(video) as clip:
        assert (list(clip.size), clip.duration) == ([960, 480], 0.5)


def test_a_render_mode_costs_nothing_until_it_is_used():
    code = (
        "import sys, gymnasium, cellfree_gym\n"
        "gymnasium.make('CellFreeUL-v0', render_mode='rgb_array')\n"
        "sys.exit('matplotlib' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_the_map_follows_walking_ues_and_the_panel_shows_queues():
    fields = {"num_ues": 8, "speed_mps": 500, "offered_bps": 1e8, "warmup_slots": 5}
    env = gym.make("CellFreeUL-Mobile-v0", render_mode="rgb_array", **fields).unwrapped
    env.reset(seed=0)
    env.render()
    start = env.layout.ue_positions_m[:, :2]
    infos = [env.step(np.zeros(8))[-1] for _ in range(3)]
    env.render()
    _, map_panel, (queue_panel,) = env._viewer._scene._columns[0]
    drawn = map_panel._ues["idle"].get_xydata()
    np.testing.assert_allclose(drawn, env.layout.ue_positions_m[:, :2])
    assert np.linalg.norm(drawn - start, axis=1).min() > 1.49
    queues = sum(info["arrived_packets"] for info in infos)
    np.testing.assert_allclose(queue_panel._ues["idle"].get_ydata(), np.sort(queues))


def test_no_tail_is_cut_off_while_the_queues_outgrow_the_axis():
    config = Config(offered_bps=1e9, **SMALL)
    simulators, scene, tops = [Simulator(config) for _ in "ab"], Scene(config, ["a", "b"]), set()
    for simulator in simulators:
        simulator.reset(0)
    for _ in range(3):
        simulators[1].step(np.zeros(12))  # The first one's queues stay empty.
        shots = [Snapshot.of(simulator, config) for simulator in simulators]
        scene.draw(shots)
        axes = scene.figure.axes[-1]
        points = np.concatenate([line.get_xydata() for line in axes.lines])
        assert len(points) == 12
        assert (points < [axes.get_xlim()[1], axes.get_ylim()[1]]).all()
        tops.add(axes.get_ylim()[1])
    assert len(tops) > 1


def test_an_extension_adds_a_chart_and_states_of_the_rus(monkeypatch):
    class Dimming(extension.Extension):
        def is_on(self):
            return True

        def panels(self, episode):
            return [extension.Panel(np.array([300.0, 100, 200]), "Power (W)", ["Now 200"])]

        def ru_states(self):
            return {"RU dim": np.arange(12) == 1, "RU off": np.arange(12) == 2}

    monkeypatch.setattr(extension, "EXTENSIONS", [*extension.EXTENSIONS, Dimming])
    env = started("rgb_array").unwrapped
    frame, figure = env.render(), env._viewer._scene.figure
    map_axes, ranking, course = figure.axes

    def colour_at(axes, point):
        x, y = axes.transData.transform(point)
        return frame[len(frame) - 1 - round(y), round(x)]

    greys = [colour_at(map_axes, spot[:2]).mean() for spot in env.layout.ru_positions_m[:3]]
    assert greys == pytest.approx([0, 168, 255], abs=20)
    assert [text.get_text() for text in figure.legends[0].texts[:3]] == ["RU", "RU dim", "RU off"]
    assert (ranking.get_ylabel(), course.get_ylabel()) == ("Throughput (bit/s/Hz)", "Power (W)")
    assert [colour_at(course, (x, 160)).min() < 200 for x in (-2, -1, 0)] == [True, False, True]
