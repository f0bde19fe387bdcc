"""Saves episodes' snapshots side by side, as a GIF or a still."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path

import matplotlib.style
import numpy as np
from matplotlib.colors import to_rgb
from PIL import Image

from cellfree_gym.base.atomic import atomic_write
from cellfree_gym.config import Config
from cellfree_gym.rendering.panels import OUTAGE_COLOUR, Snapshot
from cellfree_gym.rendering.scene import Frame, Scene, peaks_of

_FRAME_MS = 200
_LAST_FRAME_MS = 2000
_STILL_DPI = 150
_TINTS = 17


def save_gif(
    films: Mapping[str, Sequence[Snapshot]],
    config: Config,
    path: Path,
    on_frame: Callable[[], None],
) -> None:
    """All frames share their axes."""
    scene = Scene(config, list(films))
    moments = list(zip(*films.values(), strict=True))
    peaks = peaks_of(shot for moment in moments for shot in moment)
    frames = []
    for moment in moments:
        frames.append(_with_palette(scene.draw(moment, peaks), scene.colours))
        on_frame()
    durations = [_FRAME_MS] * (len(frames) - 1) + [_LAST_FRAME_MS]
    with _written_at_once(path) as file:
        frames[0].save(
            file,
            format="GIF",
            save_all=True,
            append_images=frames[1:],
            duration=durations if len(frames) > 1 else _LAST_FRAME_MS,
            loop=0,
        )


def save_still(films: Mapping[str, Sequence[Snapshot]], config: Config, path: Path) -> None:
    """The last slot, as PNG or as PDF with TrueType fonts."""
    scene = Scene(config, list(films), dpi=_STILL_DPI)
    frame = scene.draw([film[-1] for film in films.values()])
    with _written_at_once(path) as file:
        if path.suffix.lower() == ".png":
            _with_palette(frame, scene.colours).save(file, format="PNG", optimize=True)
        else:
            with matplotlib.style.context(["default", {"pdf.fonttype": 42}]):
                scene.figure.savefig(file, format="pdf", metadata={"CreationDate": None})


@contextmanager
def _written_at_once(path: Path) -> Iterator[BytesIO]:
    """Encoding takes seconds, in which a kill would leave a partial file that nobody clears."""
    yield (encoded := BytesIO())
    with atomic_write(path) as file:
        file.write(encoded.getvalue())


def _with_palette(frame: Frame, colours: Sequence[str]) -> Image.Image:
    """In tints of the picture's colours. A fitted palette would flicker, and lose small marks."""
    ends = [("white", colour) for colour in ("black", OUTAGE_COLOUR, *colours)]
    tints = [
        np.linspace(to_rgb(a), to_rgb(b), _TINTS) for a, b in [*ends, (OUTAGE_COLOUR, "black")]
    ]
    palette = Image.new("P", (1, 1))
    palette.putpalette(np.rint(255 * np.array(tints)).astype(np.uint8).tobytes())
    return Image.fromarray(frame).quantize(palette=palette, dither=Image.Dither.NONE)
