"""Pictures of a running network, and the env's render modes. Importing this loads matplotlib."""

import functools
import sys
import time

from matplotlib.image import AxesImage

from cellfree_gym.config import Config
from cellfree_gym.rendering.panels import Snapshot
from cellfree_gym.rendering.scene import Frame, Scene
from cellfree_gym.simulator import Simulator

_FRAMES_PER_SECOND = 10


class Viewer:
    """Draws a simulator's last slot: as an array for "rgb_array", in a window for "human"."""

    def __init__(self, config: Config, mode: str) -> None:
        self._config, self._scene = config, Scene(config)
        self._window = _Window() if mode == "human" else None

    def render(self, simulator: Simulator) -> Frame | None:
        if self._window is None:
            return self._draw(simulator)
        if self._window.is_open:
            self._window.show(self._draw(simulator))
        return None

    def close(self) -> None:
        if self._window is not None:
            self._window.close()

    def _draw(self, simulator: Simulator) -> Frame:
        return self._scene.draw([Snapshot.of(simulator, self._config)])


class _Window:
    """Shows frames as they come, where there is a screen."""

    def __init__(self) -> None:
        import matplotlib.pyplot as plt  # Only a window needs it.

        with plt.ioff():
            self._figure = plt.figure(figsize=(9.6, 4.8), dpi=100)
        self._close_figure = plt.close
        self._image: AxesImage | None = None
        self._next_frame_time = 0.0
        self.is_open = True
        """False without a screen, and once the user has closed the window."""
        self._figure.canvas.mpl_connect("close_event", lambda _: setattr(self, "is_open", False))
        manager = self._figure.canvas.manager
        if manager is None or self._figure.canvas.required_interactive_framework is None:
            self.close()
            _explain_once()
        else:
            manager.set_window_title("cellfree-gym")
            manager.show()

    def show(self, frame: Frame) -> None:
        if self._image is None:
            axes = self._figure.add_axes((0, 0, 1, 1))
            axes.set_axis_off()
            self._image = axes.imshow(frame)
        self._image.set_data(frame)
        self._figure.canvas.draw_idle()
        time.sleep(max(0, self._next_frame_time - time.monotonic()))
        self._next_frame_time = time.monotonic() + 1 / _FRAMES_PER_SECOND
        self._figure.canvas.flush_events()

    def close(self) -> None:
        self.is_open = False
        self._close_figure(self._figure)


@functools.cache
def _explain_once() -> None:
    print(
        'cellfree-gym: matplotlib cannot open a window here, so render_mode="human" shows '
        'nothing. "rgb_array" needs no screen.',
        file=sys.stderr,
    )
