"""A scan statistic for local bias: the residual y - x, summed over a few voxels and a run of frames.

Each sum has a z-score and a relative size, share = (y - x) / x. Its score is min(|z| / z_limit, |share| / share_limit).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core.errors import warn
from ..core.frames import run_in_words
from .kernel import Kernel
from .region import Region
from .residuals import Misfit, Residuals
from .sampling import Sampling


class Limits(NamedTuple):
    z: float
    share: float

    def score(self, misfit: Misfit) -> np.ndarray:
        """Above 1 where the misfit passes both limits."""
        # Noise in cold tissue is heavy-tailed, so z is shrunk where the residual exceeds the activity.
        z = np.abs(misfit.z) / np.sqrt(1 + np.maximum(misfit.share - 1, 0) / 10)
        return np.minimum(z / self.z, np.abs(misfit.share) / self.share)

    def among(self, n_voxels: int) -> "Limits":
        """Corrected for multiple comparisons: z + 0.35 ln(n_voxels / 5000), above 5000 voxels."""
        return self._replace(z=self.z + 0.35 * np.log(max(n_voxels / 5000, 1)))


# A place is significant if the data differ from the result by this many standard deviations, and by this share.
_ANYWHERE = Limits(z=6.5, share=0.2)
# Where K y itself is significantly biased there are few comparisons, so the result is held to lower limits.
_ERASED_BY_KERNEL = Limits(z=6.0, share=0.2)
_WHERE_ERASED = Limits(z=4.0, share=0.1)
FEWEST_FRAMES = 3
_TEST_WIDTHS = (1.15, 1.9)  # FWHM of the smoothings, in units of the resolution
_SURROUNDINGS = 6  # FWHM, in the same unit
_SHARE_OF_TIME_AVERAGE = 0.5
_FINEST_RESOLUTION = 1.5  # voxels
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


def measure_agreement(
    data: np.ndarray, result: np.ndarray, mask: np.ndarray, sampling: Sampling, *, kernel: Kernel | None = None
) -> Agreement | None:
    """Test denoised frames against the noisy ones.

    Parameters
    ----------
    data, result
        The noisy and the denoised frames, of shape (*image_shape, n_frames).
    mask
        The voxels that were denoised, of shape `image_shape`.
    sampling
        Of the image.
    kernel
        The kernel that EM ran with. Where K y is biased, EM restores much, and the rest is tested more strictly.

    Returns
    -------
    Agreement or None
        None if there are too few frames or voxels to measure the noise.
    """
    filled = np.flatnonzero(data[mask].any(0))
    if len(filled) < FEWEST_FRAMES or mask.sum() < 2 * len(filled):
        return None
    region = Region(mask, 9, sampling.at_least(_FINEST_RESOLUTION))
    unit = np.float32(region.largest(data))

    def prepared(frames: np.ndarray) -> np.ndarray:
        return region.crop(frames)[:, filled] / unit

    noisy = prepared(data)
    denoised = prepared(result)
    product = None if kernel is None else prepared(kernel(data))
    least_activity = _least_activity(region, denoised)
    # For each row: the score, z, share, and the first and the last frame of its worst run.
    worst = np.zeros((5, len(region.rows)), np.float32)
    for width in _TEST_WIDTHS:
        fwhm = width * region.resolution
        of_kernel = None if product is None else Residuals(region, noisy, product, fwhm)
        for run, misfit in Residuals(region, noisy, denoised, fwhm, least_activity).each_run(with_level=True):
            score = _ANYWHERE.among(len(region.rows)).score(misfit)
            if of_kernel is not None and run.stop - run.start < len(filled):
                score = np.maximum(score, _score_where_erased(misfit, of_kernel.of_run(run)))
            worse = np.flatnonzero(score > worst[0])
            worst[:3, worse] = score[worse], misfit.z[worse], misfit.share[worse]
            worst[3:, worse] = [[filled[run.start]], [filled[run.stop - 1]]]
    scores = np.zeros(mask.shape, np.float32)
    scores[mask] = worst[0]
    return Agreement(scores, _worst_places(worst, mask, sampling))


def _least_activity(region: Region, denoised: np.ndarray) -> np.ndarray:
    """A floor for the denominator of `share`: beside hot organs and before the bolus, large shares mean little."""
    surroundings = region.blurred_rows(denoised, _SURROUNDINGS * region.resolution)
    return np.maximum(surroundings, _SHARE_OF_TIME_AVERAGE * denoised[region.rows].mean(1, keepdims=True))


def _score_where_erased(of_result: Misfit, of_kernel: Misfit) -> np.ndarray:
    is_same_way = of_result.z * of_kernel.z > 0
    erased = _ERASED_BY_KERNEL.among(len(of_kernel.z)).score(of_kernel)
    return is_same_way * np.minimum(_WHERE_ERASED.score(of_result), erased)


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
