"""The pictures that the report's frame slider steps through."""

from base64 import b64encode
from io import BytesIO
from typing import Any

import numpy as np
from matplotlib import colormaps
from PIL import Image

from .drawing import outline
from .run import Run
from .views import scale_top

# These keep the file to a few megabytes.
MOST_FRAMES = 120
MOST_PIXELS = 5_000_000
_LEVELS = 64
_PALETTE = colormaps["inferno"](np.linspace(0, 1, _LEVELS), bytes=True)[:, :3].tobytes()


def data_address(png: bytes) -> str:
    return "data:image/png;base64," + b64encode(png).decode()


def viewer(run: Run) -> dict[str, Any]:
    """`panels` lays out the page. Each of `steps` is a frame, with one picture for each panel."""
    n_frames = len(run.frames)
    shown = np.unique(np.linspace(0, n_frames - 1, min(n_frames, MOST_FRAMES)).round().astype(int))
    pixels = sum(plane.cut(run.body).size for plane in run.planes) * len(run.images) * len(shown)
    stride = int(np.ceil(np.sqrt(pixels / MOST_PIXELS)))
    cuts = [plane.cut(image)[::-1][::stride, ::stride] for plane in run.planes for image in run.images.values()]
    of_result = cuts[len(run.images) - 1 :: len(run.images)]
    steps = []
    for frame in shown:
        top = scale_top(np.concatenate([cut[..., frame].ravel() for cut in of_result]))
        times = f"{run.frames.start[frame]:g} to {run.frames.end[frame]:g} s"
        label = f"Frame {frame}: {times}, {run.counts[frame]:,.0f} counts"
        steps.append({"label": label, "top": f"{top:.3g}", "pictures": [_png(cut[..., frame] / top) for cut in cuts]})
    # The page opens at an early frame with real activity, where a kernel matters most.
    rate = (run.counts / run.frames.duration)[shown]
    return {
        "panels": _panels(run),
        "steps": steps,
        "first": int(np.argmax(rate >= 0.5 * rate.max())),
        "scale": _png(np.linspace(0, 1, _LEVELS)[None]),
        "stride": stride,
    }


def _panels(run: Run) -> list[dict[str, Any]]:
    panels = []
    for plane in run.planes:
        rows, columns = plane.cut(run.body).shape
        edges: Any = [] if run.mask is None else outline(plane.cut(run.mask)[::-1])
        width, height = plane.size_mm
        facts = {"plane": plane.name, "rows": rows, "columns": columns, "width": width, "height": height}
        path = "".join(f"M{x0} {y0}L{x1} {y1}" for (x0, y0), (x1, y1) in edges)
        panels += [facts | {"title": title, "outline": path} for title in run.images]
    return panels


def _png(shares: np.ndarray) -> str:
    picture, file = Image.fromarray((shares.clip(0, 1) * (_LEVELS - 1)).round().astype(np.uint8)), BytesIO()
    picture.putpalette(_PALETTE)
    picture.save(file, "png")
    return data_address(file.getvalue())
