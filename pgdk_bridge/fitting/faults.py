"""What an image says of itself that spoils a fit: clipped values, unseen voxels, and corrections that it lacks."""

from dataclasses import dataclass

import numpy as np

from ..core.errors import InputError
from ..kinetics.common import Flag
from .data import FitData, Roi
from .input_function import FitInput

# A region's curve no longer stands for the region if a smaller share of its voxels has a value in every frame.
_LEAST_SHARE_SEEN = 0.25
_MOTION_CHECK = "Motion:"
_MOST_NAMES = 6


def check_attenuation(data: FitData, fit_input: FitInput) -> None:
    """Refuse to compare blood samples with an image that lacks most of its activity."""
    is_sampled = fit_input.curve is not None and fit_input.curve.is_sampled
    if is_sampled and data.acquisition.lacks("Attenuation") and not data.source.without_attenuation:
        raise InputError(
            "it is not corrected for attenuation, so its activity is too low beside the blood samples; fit the "
            "corrected image, or give --without-attenuation if its calibration makes up for that"
        )


@dataclass(frozen=True)
class Faults:
    """The faults of `data` in the frames that count for a result, `is_used` (n_frames,)."""

    data: FitData
    fit_input: FitInput
    is_used: np.ndarray

    def of_voxels(self, rows: np.ndarray) -> np.ndarray:
        """The flags of these rows."""
        return (self._is_clipped(rows) * Flag.CLIPPED.value | self._of_all()).astype(np.uint8)

    def of_regions(self, regions: list[Roi]) -> np.ndarray:
        """The flags of the regions' mean curves."""
        return np.array([self._of_mean(region.rows) | self._of_all() for region in regions], np.uint8)

    def warnings(self, regions: list[Roi]) -> list[str]:
        """A sentence for each cause of a flag."""
        data, found = self.data, []
        if data.acquisition.lacks("Attenuation"):
            found.append("it is not corrected for attenuation, so deep tissue is too low; every result has flag 16")
        if self._has_motion():
            found.append("its motion is not corrected, so every result has flag 16")
        if data.clipping is not None:
            names = _names([region for region in regions if self._is_clipped(region.rows).any()])
            found.append(data.clipping.finding + f". Flag 8 marks those voxels, and the regions {names}" * bool(names))
        of_input = self._of_mean(self.fit_input.rows)
        if of_input & Flag.CLIPPED:
            found.append("the input has clipped values, so every result has flag 8")
        if of_input & Flag.POORLY_DETERMINED:
            found.append("under a quarter of the input's voxels have a value in every frame; every result has flag 4")
        return found

    def remarks(self, regions: list[Roi]) -> list[str]:
        """How many of the regions' voxels some frame did not see."""
        counts = [self.data.n_incomplete(region.rows) for region in regions]
        if self.data.image is None or not any(counts):
            return []
        names = _names([region for region, count in zip(regions, counts, strict=True) if count])
        return [
            f"{sum(counts)} voxels of {names} lack a value in some frame; there they follow the rest of their region"
        ]

    def _has_motion(self) -> bool:
        return any(check.startswith(_MOTION_CHECK) for check in self.data.acquisition.failed_checks)

    def _of_all(self) -> int:
        is_uncorrected = self.data.acquisition.lacks("Attenuation") or self._has_motion()
        return is_uncorrected * Flag.UNCORRECTED.value | self._of_mean(self.fit_input.rows)

    def _of_mean(self, rows: np.ndarray) -> int:
        is_unseen = self.data.n_incomplete(rows) > (1 - _LEAST_SHARE_SEEN) * len(rows)
        return int(self._is_clipped(rows).any() * Flag.CLIPPED.value | is_unseen * Flag.POORLY_DETERMINED.value)

    def _is_clipped(self, rows: np.ndarray) -> np.ndarray:
        clipping, kept = self.data.clipping, self.data.kept
        if clipping is None or kept is None:
            return np.zeros(len(rows), bool)
        return clipping.is_clipped.reshape(len(self.data.curves), -1)[rows][:, kept[self.is_used]].any(axis=1)


def _names(regions: list[Roi]) -> str:
    return ", ".join(region.name for region in regions[:_MOST_NAMES]) + ", ..." * (len(regions) > _MOST_NAMES)
