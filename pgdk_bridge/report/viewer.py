"""The pictures that the report's frame slider steps through."""

from io import BytesIO
from typing import Any

import numpy as np
from matplotlib import colormaps
from PIL import Image

from .drawing import data_url, outline
from .run import Run
from .views import Plane, is_upside_down, scale_top

# These keep the file to a few megabytes.
MOST_FRAMES = 120
MOST_PIXELS = 5_000_000
_LEVELS = 64
_PALETTE = colormaps["inferno"](np.linspace(0, 1, _LEVELS), bytes=True)[:, :3].tobytes()


def viewer(run: Run) -> dict[str, Any]:
    """What the template needs for the slider. `panels` lay out the page; each of `steps` is one frame's pictures."""
    n_frames = len(run.frames)
    shown = np.unique(np.linspace(0, n_frames - 1, min(n_frames, MOST_FRAMES)).round().astype(int))
    pixels = sum(plane.cut(run.body).size for plane in run.planes) * len(run.images) * len(shown)
    stride = int(np.ceil(np.sqrt(pixels / MOST_PIXELS)))
    cuts = [
        [_top_row_first(run, plane, image)[::stride, ::stride] for image in run.images.values()] for plane in run.planes
    ]
    # The page opens at an early frame with real activity, where a kernel matters most.
    activity = run.image.sum((0, 1, 2)) if run.counts is None else run.counts / run.frames.duration
    first_active = int(np.argmax(activity[shown] >= 0.5 * activity[shown].max()))
    return {
        "panels": _panels(run),
        "steps": [_step(run, cuts, frame) for frame in shown],
        "first": first_active,
        "scale": _png(np.linspace(0, 1, _LEVELS)[None]),
        "stride": stride,
    }


def _top_row_first(run: Run, plane: Plane, volume: np.ndarray) -> np.ndarray:
    """The plane as a PNG has it, with the patient's front or head at the top."""
    cut = plane.cut(volume)
    return cut if is_upside_down(run.affine, plane.axis) else cut[::-1]


def _step(run: Run, cuts: list[list[np.ndarray]], frame: int) -> dict[str, Any]:
    """One frame of `cuts`, which are by plane and then by image. The last image, the result, sets the colour scale."""
    top = scale_top(np.concatenate([of_plane[-1][..., frame].ravel() for of_plane in cuts]))
    times = f"{run.frames.start[frame]:g} to {run.frames.end[frame]:g} s"
    counts = "" if run.counts is None else f", {run.counts[frame]:,.0f} counts"
    return {
        "label": f"Frame {frame}: {times}{counts}",
        "top": f"{top:.3g}",
        "pictures": [_png(cut[..., frame] / top) for of_plane in cuts for cut in of_plane],
    }


def _panels(run: Run) -> list[dict[str, Any]]:
    """The size and title of each plane of each image, and the mask's outline as an SVG path."""
    panels = []
    for plane in run.planes:
        rows, columns = plane.cut(run.body).shape
        width, height = plane.size_mm
        layout = {"plane": plane.name, "rows": rows, "columns": columns, "width": width, "height": height}
        edges: Any = [] if run.mask is None else outline(_top_row_first(run, plane, run.mask))
        path = "".join(f"M{x0} {y0}L{x1} {y1}" for (x0, y0), (x1, y1) in edges)
        panels += [layout | {"title": title, "outline": path} for title in run.images]
    return panels


def _png(fractions: np.ndarray) -> str:
    """The data URL of a picture whose values are fractions of the colour scale."""
    levels = (fractions.clip(0, 1) * (_LEVELS - 1)).round().astype(np.uint8)
    picture = Image.fromarray(levels)
    picture.putpalette(_PALETTE)
    file = BytesIO()
    picture.save(file, "png")
    return data_url(file.getvalue())
