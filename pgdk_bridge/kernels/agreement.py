"""The check: the places where a result differs from the noisy frames significantly, and by enough to matter."""

from dataclasses import dataclass

import numpy as np

from ..core.errors import warn
from ..core.frames import run_in_words
from .filtering import Measured
from .residuals import ResidualTest
from .sampling import Sampling

_WIDTHS = (1.1, 1.6)  # FWHM, in units of the resolution. A wider one would dilute the share of a small region
_LEAST_SHARE = 0.15
_MARGIN = 1.1  # on the limit of z, since the noise is itself estimated
_PLACES_SHOWN = 3
_MOST_PLACES = 10
_PLACE_RADIUS = 0.8  # of the region whose curves are shown, in units of the resolution
_PLACES_APART = 4


@dataclass(frozen=True)
class Discrepancy:
    """Where the data and the result differ most.

    Attributes
    ----------
    voxel
        Its indices in the image.
    first_frame, last_frame
        The run of frames in which they differ, counted from 0.
    z
        By how many standard deviations the data lie above the result; negative if below.
    share
        The same as a share of the result.
    score
        The difference, against the limits that it must pass to be significant: above 1 it is.
    voxels
        The numbers, in C order, of the voxels around it.
    """

    voxel: tuple[int, ...]
    first_frame: int
    last_frame: int
    z: float
    share: float
    score: float
    voxels: np.ndarray

    @property
    def is_significant(self) -> bool:
        return self.score > 1

    @property
    def frames(self) -> str:
        return run_in_words(self.first_frame, self.last_frame)


@dataclass(frozen=True)
class Agreement:
    """The test of a denoised image against the noisy frames.

    Attributes
    ----------
    scores
        An image of each voxel's worst score over all runs of frames. Above 1, the difference is significant.
    places
        The worst places, in order: all significant ones up to ten, and at least three. Each has its `voxel`,
        `first_frame`, `last_frame`, `z` and `share`, which is (noisy - image) / image.
    """

    scores: np.ndarray
    places: tuple[Discrepancy, ...]

    @property
    def significant(self) -> list[Discrepancy]:
        """The places where the image has lost or changed something."""
        return [place for place in self.places if place.is_significant]

    def warn(self, data_name: str, affine: np.ndarray | None) -> None:
        """Give a warning for each significant place. `affine` turns its voxel into a position in mm."""
        for place in self.significant:
            position = ""
            if affine is not None:
                millimetres = (affine @ np.array([*(*place.voxel, 0, 0)[:3], 1]))[:3]
                position = f" ({', '.join(f'{value:.1f}' for value in millimetres)} mm)"
            warn(
                f"the result disagrees with the data around voxel {place.voxel}{position} in {place.frames}: "
                f"{data_name} is {abs(place.share):.0%} {'higher' if place.z > 0 else 'lower'} there, which is "
                f"{abs(place.z):.1f} standard deviations. Take that place's curve from {data_name}"
            )


def measure_agreement(result: np.ndarray, measured: Measured, sampling: Sampling) -> Agreement | None:
    """Test a `result`, of shape (*image_shape, n_frames). None if the noise could not be measured."""
    if measured.noise is None:
        return None
    estimate = measured.rows(result)
    # For each row: the score, z, share, and the first and the last frame of its worst run.
    worst = np.zeros((5, len(estimate)), np.float32)
    for width in _WIDTHS:
        test = ResidualTest(measured.noise, measured.noisy, estimate, width)
        misfit = test.misfit(_MARGIN * test.limit, _LEAST_SHARE)
        del test  # makes room
        found = np.stack([*misfit[:3], measured.filled[misfit.start], measured.filled[misfit.stop - 1]])
        np.copyto(worst, found, where=misfit.score > worst[0])
    scores = np.zeros(measured.mask.shape, np.float32)
    scores[measured.mask] = worst[0]
    return Agreement(scores, _worst_places(worst, measured.mask, sampling))


def _worst_places(worst: np.ndarray, mask: np.ndarray, sampling: Sampling) -> tuple[Discrepancy, ...]:
    """The significant places, up to ten, and at least the worst three. Nearby lesser maxima are suppressed."""
    indices = np.argwhere(mask)
    positions = indices / np.maximum(sampling.voxels_per_fwhm, 1)
    numbers = np.flatnonzero(mask)
    open_scores = worst[0].copy()
    places: list[Discrepancy] = []
    while len(places) < _MOST_PLACES and open_scores.max() > (0 if len(places) < _PLACES_SHOWN else 1):
        row = int(open_scores.argmax())
        score, z, share, first, last = worst[:, row].tolist()
        distances = np.linalg.norm(positions - positions[row], axis=1)
        around = numbers[distances <= _PLACE_RADIUS]
        places.append(Discrepancy(tuple(indices[row].tolist()), int(first), int(last), z, share, score, around))
        open_scores[distances <= _PLACES_APART] = 0
    return tuple(places)
