"""The chain of operators from coefficients to counts: `P @ blur @ pose @ K`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from operator import matmul

import numpy as np
from scipy import ndimage

from ..core.arrays import Array, to_numpy
from ..core.errors import InputError
from ..operators.base import Operator
from ..scans.scan import Scan, Subset
from .em import em_steps, sensitivity_through

# A given start is raised to this share of the flat one, since EM could not leave a 0.
_LOWEST_START = 1e-3


@dataclass(frozen=True)
class ForwardModel:
    """The image is `kernel(alpha)`, and the scan's projector sees it through `chain`.

    Attributes
    ----------
    scan
        The counts, with their projector and corrections.
    chain
        Operators from images to images, in the order in which they are written after P: (blur, pose). One that
        differs between frames covers all frames of the scan.
    kernel
        None for plain OSEM.
    """

    scan: Scan
    chain: Sequence[Operator] = ()
    kernel: Operator | None = None

    def __post_init__(self) -> None:
        n_frames = len(self.scan.frames)
        for operator in (*self.chain, self.kernel):
            if operator is not None and operator.n_frames not in (None, n_frames):
                raise InputError(f"{operator!r} is for {operator.n_frames} frames, but the scan has {n_frames}")

    def with_kernel(self, kernel: Operator | None) -> "ForwardModel":
        return replace(self, kernel=kernel)

    def for_frames(self, frames: np.ndarray) -> "ModelOfFrames":
        """The model for arrays whose last axis holds the frames with these numbers, in this order."""
        chain = [operator.for_frames(frames) for operator in self.chain]
        kernel = None if self.kernel is None else self.kernel.for_frames(frames)
        return ModelOfFrames(self.scan, frames, chain, kernel)


@dataclass(frozen=True)
class ModelOfFrames:
    """A forward model whose operators have been told which `frames` of the scan they are given."""

    scan: Scan
    frames: np.ndarray
    chain: Sequence[Operator]
    kernel: Operator | None
    _subsets: dict[int, list[Subset]] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def basis(self) -> Operator | None:
        """Everything between the coefficients and the projector, as one operator."""
        return _composed([*self.chain, self.kernel])

    @cached_property
    def flat_start(self) -> np.ndarray:
        """For each frame, the flat image inside the field of view that explains its number of counts."""
        # An operator per frame can move the field of view; a blur only softens its edge.
        moving = _composed([operator for operator in self.chain if operator.n_frames is not None])
        of_scan = self.scan.frame_sensitivities(self.frames)
        sensitivities = np.moveaxis(sensitivity_through(moving, of_scan), -1, 0)
        fields = [field_of_view(sensitivity) for sensitivity in sensitivities]
        totals = [image.sum(dtype=np.float64, where=seen) for image, seen in zip(sensitivities, fields, strict=True)]
        levels = self.scan.frame_counts[self.frames] / self.scan.exposure[self.frames] / np.array(totals)
        return np.stack(fields, -1) * levels.astype(np.float32)

    def em_steps(self, n_subsets: int, start: np.ndarray | None = None, momentum: float = 0) -> Iterator[Array]:
        """The coefficients after each update of EM, from the images `start` or else from flat ones."""
        flat = self.flat_start
        first = flat if start is None else np.where(flat > 0, np.maximum(start, _LOWEST_START * flat), 0)
        exposure = self.scan.exposure[self.frames].astype(np.float32)
        put = self.scan.place.put
        if n_subsets not in self._subsets:
            self._subsets[n_subsets] = self.scan.subsets(self.frames, n_subsets)
        return em_steps(put(first), self._subsets[n_subsets], self.basis, put(exposure), momentum)

    def images(self, alpha: Array) -> np.ndarray:
        """The images of these coefficients, on the host, and 0 outside the field of view."""
        images = alpha if self.kernel is None else self.kernel(alpha)
        return to_numpy(images) * (self.flat_start > 0)


def field_of_view(sensitivity: np.ndarray) -> np.ndarray:
    """The voxels that lines pass through. Those that lines only graze would blow up under EM.

    The test is local, so that end planes and strongly attenuated voxels stay inside.
    """
    is_not_grazed = sensitivity > 0.1 * ndimage.maximum_filter(sensitivity, 3)
    return is_not_grazed & (sensitivity > 1e-5 * sensitivity.max())


def _composed(operators: Sequence[Operator | None]) -> Operator | None:
    present = [operator for operator in operators if operator is not None]
    return reduce(matmul, present) if present else None
