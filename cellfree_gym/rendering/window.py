"""A window that shows frames as they come, where there is a screen."""

import functools
import sys
import time

import matplotlib.pyplot as plt
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from cellfree_gym.rendering.scene import Frame

FRAMES_PER_SECOND = 10


class Window:
    def __init__(self) -> None:
        with plt.ioff():
            self._figure: Figure = plt.figure(figsize=(9.6, 4.8), dpi=100)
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
        self._next_frame_time = time.monotonic() + 1 / FRAMES_PER_SECOND
        self._figure.canvas.flush_events()

    def close(self) -> None:
        self.is_open = False
        plt.close(self._figure)


@functools.cache
def _explain_once() -> None:
    print(
        'cellfree-gym: matplotlib cannot open a window here, so render_mode="human" shows '
        'nothing. "rgb_array" needs no screen.',
        file=sys.stderr,
    )
