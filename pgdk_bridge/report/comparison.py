"""2D images side by side."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

from ..core.frames import Frames


def comparison_figure(images: Mapping[str, np.ndarray], frames: Frames, shown: Sequence[int]) -> Figure:
    """One panel per image (x, y, frames) and frame. The first image sets each frame's colour scale and the view."""
    first = next(iter(images.values()))
    (box,) = ndimage.find_objects(ndimage.binary_dilation(first.any(-1), iterations=4).view(np.uint8))
    aspect = first[box].shape[0] / first[box].shape[1]
    figure = Figure((3.6 * aspect * len(images) * len(shown) + 1.6, 4.3), dpi=100, layout="constrained")
    for part, frame in zip(figure.subfigures(1, len(shown), squeeze=False)[0], shown, strict=True):
        part.suptitle(f"{frames.duration[frame]:g} s frame, from {frames.start[frame]:g} s")
        axes = part.subplots(1, len(images), squeeze=False)[0]
        for axis, (name, image) in zip(axes, images.items(), strict=True):
            top = 1.1 * first[..., frame].max()
            drawn = axis.imshow(image[box][..., frame].T, "inferno", origin="lower", vmin=0, vmax=top)
            axis.set(title=name, xticks=[], yticks=[])
        part.colorbar(drawn, ax=axes, shrink=0.7, label="activity")
    return figure
