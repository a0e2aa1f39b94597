"""A result as the report sees it: plain volumes, and regions that are found without the user's help."""

import warnings
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.cluster.vq import kmeans2, vq

from ..core.acquisition import Acquisition
from ..core.arrays import to_numpy
from ..core.frames import Frames
from ..kernels.mask import box_around
from ..recon.methods import METHODS
from .views import Plane, as_volumes, best_planes, body_of

WHOLE_BODY = "Whole body"
_REGIONS = 5
_PHASES = 6
_SHARE_OF_NOISY = 0.1  # more would select regions by their noise, and make their curves differ
_SAMPLE = 20_000
_FEWEST_VOXELS = 10


class Run:
    """A `Result` or a `Denoised`. `images` holds the noisy frames and, if there is a kernel, the result after them.

    `baseline` is the title of the `noisy` frames: OSEM, or the input of a denoising, which has no `counts`.
    """

    def __init__(self, result: Any) -> None:
        self.result = result
        self.frames = result.frames or Frames.parse(f"{result.image.shape[-1]}x1")
        self.record = result.record
        method = result.settings["method"]
        self.method = METHODS[method].TITLE if method in METHODS else method
        self.noisy = as_volumes(result.noisy)
        self.image = self.noisy if result.kernel is None else as_volumes(result.image)
        self.baseline = "OSEM" if "counts" in result.record else "Input"
        self.images = {self.baseline: self.noisy, self.method: self.image}
        self.mask = None if result.kernel is None else result.kernel.mask.reshape(self.noisy.shape[:3])
        self.voxel_size = (*(result.grid.voxel_size if result.grid else ()), 1.0, 1.0, 1.0)[:3]
        self.affine = result.grid.affine if result.grid else None
        self.movement = result.movement if len(self.frames) > 1 else None
        self.unit = Acquisition.from_bids(result.sidecar).unit or "arbitrary"
        self.counts = np.array(self.record["counts"], float) if "counts" in self.record else None

    @cached_property
    def body(self) -> np.ndarray:
        return body_of(self.noisy)

    @cached_property
    def mean(self) -> np.ndarray:
        """The result, averaged over time."""
        return self.image @ np.float32(self.frames.duration / self.frames.duration.sum())

    @cached_property
    def planes(self) -> list[Plane]:
        return best_planes(self.image, self.body if self.mask is None else self.body | self.mask, self.voxel_size)

    @cached_property
    def regions(self) -> dict[str, np.ndarray]:
        """From both images: the noisy one alone would cluster its noise, and the result would hide merged tissues."""
        mixed = _SHARE_OF_NOISY * self.noisy + (1 - _SHARE_OF_NOISY) * self.image
        # A voxel that left the view would put a dip in its region's curve.
        has_gap = np.isnan(to_numpy(self.result.noisy)).reshape(mixed.shape).any(-1)
        whole = self.body & ~has_gap
        return similar_regions(mixed, whole if whole.any() else self.body, self.frames.duration)

    @cached_property
    def curves(self) -> dict[str, dict[str, np.ndarray]]:
        """By region, then by image."""
        return mean_curves(self.images, self.regions)

    @cached_property
    def typical_voxels(self) -> list[tuple[int, ...]]:
        """A voxel well inside each region, and inside the mask where the two meet."""
        parts = list(self.regions.values())[1:] or [self.body]
        return [
            _deepest(part & self.mask if self.mask is not None and self.mask[part].any() else part) for part in parts
        ]


def similar_regions(volumes: np.ndarray, body: np.ndarray, duration: np.ndarray) -> dict[str, np.ndarray]:
    """The body, and its parts with like curves by k-means, brightest first."""
    box = box_around(body, 2)
    n_frames = volumes.shape[-1]
    phases = np.array_split(np.arange(n_frames), min(_PHASES, n_frames))
    weights = np.array([np.isin(np.arange(n_frames), phase) * duration for phase in phases], np.float32).T
    features = ndimage.gaussian_filter(volumes[box] @ weights, (1, 1, 1, 0))[body[box]].clip(0)
    features = features / np.maximum(features.mean(0), 1e-30)
    # The cap keeps a few hot voxels from taking regions for themselves.
    features = np.sqrt(np.minimum(features, np.quantile(features, 0.999, axis=0)))
    sample = features[:: len(features) // _SAMPLE + 1]
    starts = sample[np.argsort(sample.sum(1))[(np.linspace(0.3, 0.995, _REGIONS) * len(sample)).astype(int)]]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of empty clusters, which are dropped below
        centres = kmeans2(sample, starts, 20, minit="matrix")[0]
    labels = np.full(body.shape, -1, np.int8)
    labels[body] = vq(features, centres[np.argsort(-centres.sum(1))])[0]
    parts = [part for label in range(_REGIONS) if (part := labels == label).sum() >= _FEWEST_VOXELS]
    return {WHOLE_BODY: body} | {f"Region {n}": part for n, part in enumerate(parts, 1) if len(parts) > 1}


def mean_curves(images: dict[str, np.ndarray], regions: dict[str, Any]) -> dict[str, dict[str, np.ndarray]]:
    """The mean curve by region, then by image. A region is a mask or a tuple of indices."""
    return {
        region: {name: image[inside].mean(0, dtype=np.float64) for name, image in images.items()}
        for region, inside in regions.items()
    }


def _deepest(region: np.ndarray) -> tuple[int, ...]:
    box = box_around(region, 4)
    depth = ndimage.gaussian_filter(region[box].astype(np.float32), 2) * region[box]
    index = np.unravel_index(depth.argmax(), depth.shape)
    return tuple(int(side.start + i) for side, i in zip(box, index, strict=True))
