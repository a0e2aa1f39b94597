"""Quick images of every frame, from a sample of its counts, and the few images that all of them are made of."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ...operators.lines import LineProjector
from ...recon.em import em_steps, run_em
from ...scans.scan import Subset
from .body import Body
from .coincidences import Coincidences, LorSample
from .rates import ScatterRates

_MOST_EVENTS = 50_000  # of a frame
_MOST_EVENTS_IN_ALL = 3_000_000
_UPDATES = 12
_AVERAGED_UPDATES = 6
_EVENTS_PER_SUBSET = 2000
_START_IN_AIR = 0.05  # of that in tissue
_LEAST_SENSITIVITY = 1e-3  # of the highest
_AXIAL_SIGMA = 0.8  # voxels
_MOST_COMPONENTS = 6
_SIGMA_OF_COMPARISON = 1.5  # voxels; scatter does not tell finer differences between frames
_COUNTS_OF_CLEAR_FRAME = 20_000
_LEAST_COMPONENT = 0.02  # of a clear frame


@dataclass(frozen=True)
class _FrameEvents:
    """Some of a frame's events. `randoms` is in the unit of a projection, before attenuation."""

    start: np.ndarray
    end: np.ndarray
    counts: np.ndarray
    randoms: np.ndarray
    survival: np.ndarray


class CoarseImages:
    """Reconstructs the frames on the body's grid, without time of flight.

    `possible` is a sample of all LORs, whose back projection is the `sensitivity`. `exposure` is in seconds.
    """

    def __init__(
        self, data: Coincidences, body: Body, possible: LorSample, exposure: np.ndarray, rng: np.random.Generator
    ) -> None:
        self._body = body
        self._exposure = exposure.astype(np.float32)
        lines = LineProjector(possible.start, possible.end, body.grid, copy=False)
        factors = possible.weight * possible.efficiency * np.exp(-lines(body.mu))
        self.sensitivity = lines.adjoint(factors.astype(np.float32))
        is_seen = self.sensitivity > _LEAST_SENSITIVITY * self.sensitivity.max()
        self._start = np.where(body.is_tissue, np.float32(1), np.float32(_START_IN_AIR)) * is_seen
        most = min(_MOST_EVENTS, _MOST_EVENTS_IN_ALL // len(data.frames))
        self._events = [
            self._events_of(data.recorded(frame, most, rng), frame, rng) for frame in range(len(data.frames))
        ]

    def _events_of(self, lors: LorSample, frame: int, rng: np.random.Generator) -> _FrameEvents | None:
        if lors.weight.sum() <= 0:
            return None
        order = rng.permutation(len(lors.weight))
        start = lors.start[order]
        end = lors.end[order]
        survival = np.exp(-LineProjector(start, end, self._body.grid, copy=False)(self._body.mu))
        randoms = lors.randoms(frame) / lors.efficiency / self._exposure[frame]
        return _FrameEvents(start, end, lors.weight[order].astype(np.float32), randoms[order], survival)

    def images(self, scatter: ScatterRates | None) -> np.ndarray:
        """The frames, corrected for this scatter, of shape (x, y, z, frames)."""
        images = np.zeros((*self._body.grid.shape, len(self._events)), np.float32)
        for frame, events in enumerate(self._events):
            if events is not None:
                background = events.randoms
                if scatter is not None:
                    background = background + scatter.at(frame, events.start, events.end)
                images[..., frame] = self._image(events, background / events.survival, self._exposure[frame])
        # The end planes have few counts, and are repeated beyond the scanner. So the axis is smoothed.
        weights = self.sensitivity[..., None]
        counts, weights = (
            ndimage.gaussian_filter1d(each, _AXIAL_SIGMA, axis=2) for each in (images * weights, weights)
        )
        return counts / np.where(weights > 0, weights, np.inf)

    def _image(self, events: _FrameEvents, background: np.ndarray, exposure: np.float32) -> np.ndarray:
        n_events = len(events.counts)
        n_subsets = int(np.clip(n_events // _EVENTS_PER_SUBSET, 1, _UPDATES))
        sensitivity = self.sensitivity[..., None] / np.float32(n_subsets)
        subsets = []
        for number in range(n_subsets):
            part = slice(number * n_events // n_subsets, (number + 1) * n_events // n_subsets)
            lines = LineProjector(events.start[part], events.end[part], self._body.grid, copy=False)
            subsets.append(Subset(lines, events.counts[part, None], background[part, None], sensitivity))
        level = events.counts.sum() / exposure / np.vdot(self._start, self.sensitivity)
        steps = em_steps(self._start[..., None] * level, subsets, None, np.array([exposure]))
        return run_em(steps, np.array([_UPDATES]), n_averaged=_AVERAGED_UPDATES)[..., 0]


def components(images: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A truncated SVD of the frames, of shape (x, y, z, frames), so that only a few images have to be simulated.

    Returns the components (x, y, z, n) and each frame's weights (frames, n). Frames are scaled to unit norm, and those
    with few trues, in `counts`, are weighted down, since their images are mostly noise.
    """
    smooth = ndimage.gaussian_filter(images, (*[_SIGMA_OF_COMPARISON] * 3, 0)).reshape(-1, images.shape[-1])
    smooth = smooth.astype(np.float64)
    sizes = np.linalg.norm(smooth, axis=0)
    # A brief early frame counts as much as a long late one, or the bolus would be lost.
    scale = np.sqrt(np.clip(counts / _COUNTS_OF_CLEAR_FRAME, 1e-6, 1)) / np.where(sizes > 0, sizes, np.inf)
    u, singular, vt = np.linalg.svd(smooth * scale, full_matrices=False)
    n = int(np.clip((singular > _LEAST_COMPONENT).sum(), 1, _MOST_COMPONENTS))
    loadings = scale[:, None] * vt[:n].T / np.where(singular[:n] > 0, singular[:n], np.inf)
    return images @ loadings.astype(np.float32), smooth.T @ u[:, :n]
