"""Values that were cut off at the largest number that a file could store, as in a bladder saved in 16 bits."""

from dataclasses import dataclass

import numpy as np

from ...core.bids_keys import as_number
from ..image import DynamicImage

# The sidecar's key for each frame's ceiling, with null for a frame that is not clipped.
CLIPPED_AT = "ClippedAt"
_INTEGER_LIMITS = (2**15 - 1, 2**16 - 1)
# A ceiling occurs this many times as often as each of the next highest values.
_PILE_UP = 4
_NEXT_VALUES = 20
# A plateau of a phantom is approached closer than this by its rim, or lies among others: that share of ties.
_LEAST_DROP_AT_RIM = 0.005
_MOST_TIES = 0.2
# Interpolation leaves a clipped value a little under its ceiling.
_NEAR_CEILING = 0.98


@dataclass(frozen=True)
class Clipping:
    """The `ceilings` of an image's frames, of shape (n_frames,) and infinite for a frame that is not clipped.

    `is_clipped` (x, y, z, n_frames) marks the values that are only lower bounds.
    """

    ceilings: np.ndarray
    is_clipped: np.ndarray

    @property
    def finding(self) -> str:
        """What was found, with its remedy."""
        levels = np.unique(self.ceilings[np.isfinite(self.ceilings)])
        at = f"{levels[0]:g}" + (f" to {levels[-1]:g}" if len(levels) > 1 else "")
        return (
            f"{np.count_nonzero(self.is_clipped):,} values in {np.count_nonzero(self.is_clipped.any(-1)):,} voxels "
            f"are clipped at {at}, so the activity there is too low; export the image again as floats, or with a "
            "larger scale factor"
        )

    @property
    def sidecar(self) -> dict[str, list[float | None]]:
        """The key by which `find_clipping` knows of it in an image that was made from this one."""
        return {CLIPPED_AT: [float(level) if np.isfinite(level) else None for level in self.ceilings]}

    def kept_in(self, denoised: np.ndarray, noisy: np.ndarray) -> np.ndarray:
        """`denoised` with the clipped values of its input `noisy`, which may be realigned. Both have frames last."""
        return np.where(noisy >= _NEAR_CEILING * self.ceilings, noisy, denoised)


def find_clipping(image: DynamicImage) -> Clipping | None:
    """The clipping that the sidecar states or that the values show, or None."""
    data = image.data
    ceilings = _stated_ceilings(image)
    if ceilings is not None:
        is_clipped = data >= _NEAR_CEILING * ceilings
    else:
        highest = np.max(data, axis=(0, 1, 2), where=np.isfinite(data), initial=0)
        ceilings = np.full(len(highest), np.inf)
        for level in np.unique(highest[highest > 0]):
            if _is_ceiling(data, np.flatnonzero(highest == level), level):
                ceilings[highest == level] = level
        is_clipped = data == ceilings
    is_clipped &= np.isfinite(ceilings)
    return Clipping(ceilings, is_clipped) if is_clipped.any() else None


def _stated_ceilings(image: DynamicImage) -> np.ndarray | None:
    stated = image.sidecar.get(CLIPPED_AT)
    if stated is None:
        return None
    levels = np.array([as_number(level) or np.inf for level in (stated if isinstance(stated, list) else [stated])])
    n_frames = image.data.shape[-1]
    return levels if len(levels) == n_frames else np.full(n_frames, levels.min(initial=np.inf))


def _is_ceiling(data: np.ndarray, frames: np.ndarray, level: float) -> bool:
    """Whether the highest value of these frames is a ceiling: in a noisy image, no value is reached many times."""
    n_at_level = sum(np.count_nonzero(data[..., frame] == level) for frame in frames)
    if n_at_level < _PILE_UP:
        return False
    values = data[..., frames]
    is_top = values == level
    if is_top.sum(axis=(0, 1)).max() == 1:  # as when each slice is scaled to the full range
        return False
    if level in _INTEGER_LIMITS:
        return True
    _, counts = np.unique(values[(values > level / 2) & (values < level)], return_counts=True)
    if not counts.size or n_at_level < _PILE_UP * counts[-_NEXT_VALUES:].mean():
        return False

    rim, n_ties, n_pairs = [], 0, 0
    for axis in range(3):
        along, top = np.moveaxis(values, axis, 0), np.moveaxis(is_top, axis, 0)
        rim += [along[1:][top[:-1] & ~top[1:]], along[:-1][top[1:] & ~top[:-1]]]
        is_tissue = (along[1:] > level / 1000) & ~top[1:]
        n_ties += int(np.count_nonzero(is_tissue & (along[1:] == along[:-1])))
        n_pairs += int(np.count_nonzero(is_tissue))
    is_abrupt = np.mean(np.concatenate(rim) < (1 - _LEAST_DROP_AT_RIM) * level) > 0.5
    return bool(is_abrupt and n_ties < _MOST_TIES * n_pairs)
