"""The environment's render modes."""

from typing import TYPE_CHECKING

from cellfree_gym.config import Config
from cellfree_gym.rendering.scene import Frame, Scene
from cellfree_gym.rendering.snapshot import Snapshot
from cellfree_gym.simulator import Simulator

if TYPE_CHECKING:
    from cellfree_gym.rendering.window import Window


class Viewer:
    """Draws a simulator's last slot: as an array for "rgb_array", in a window for "human"."""

    def __init__(self, config: Config, mode: str) -> None:
        if mode not in ("rgb_array", "human"):
            raise ValueError(f"render_mode={mode!r}: must be 'rgb_array' or 'human'")
        self._config, self._mode = config, mode
        self._scene: Scene | None = None
        self._window: Window | None = None

    def render(self, simulator: Simulator) -> Frame | None:
        if self._mode == "rgb_array":
            return self._draw(simulator)
        if self._window is None:
            from cellfree_gym.rendering.window import Window  # Only a window needs pyplot.

            self._window = Window()
        if self._window.is_open:
            self._window.show(self._draw(simulator))
        return None

    def close(self) -> None:
        if self._window is not None:
            self._window.close()
        self._scene = self._window = None

    def _draw(self, simulator: Simulator) -> Frame:
        self._scene = self._scene or Scene(self._config)
        return self._scene.draw([Snapshot.of(simulator, self._config)])
