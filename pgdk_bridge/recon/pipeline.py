"""The steps from noisy frames y to the result, for raw data and for images alike.

    motion, realign   y in one pose
    guide             an MR or CT image, moved onto y
    kernel            K, learnt from y
    apply             x = K alpha by EM from raw data, or x = K y from an image
    filter            x, filtered in space and time, and given back what it lost of y
    check             x, tested against y

`postfilter` runs the last two on the x of a user's own pipeline.
"""

import hashlib
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..kernels.agreement import Agreement, measure_agreement
from ..kernels.filtering import Measured, filter_facts, filter_frames, smooth_background
from ..kernels.guide import Guide, assess_guide
from ..kernels.kernel import Kernel
from ..kernels.mask import robust_mask
from ..motion.alignment import Alignment
from ..motion.movement import Movement, find_movement, motion_facts
from .conditions import Conditions
from .recipe import Recipe


class FrameSource(ABC):
    """Raw data or an image: the steps in which the two differ. Frames have the shape (*image_shape, n_frames)."""

    noisy_name: str  # what messages call the noisy frames
    apply_name: str  # what the record calls the step that applies the kernel
    reconstructs: bool  # whether that step is EM

    @abstractmethod
    def realign(self, noisy: np.ndarray, movement: Movement) -> Alignment:
        """The noisy frames in one pose."""

    @abstractmethod
    def learn_kernel(self, noisy: np.ndarray, guide: Guide | None) -> Kernel:
        """K, from the realigned frames."""

    @abstractmethod
    def apply(self, kernel: Kernel, mask: np.ndarray, noisy: np.ndarray) -> np.ndarray:
        """The frames, denoised in space. `mask` is the kernel's."""

    @abstractmethod
    def measured(self, noisy: np.ndarray) -> np.ndarray:
        """A mask of the voxels that hold data."""


@dataclass
class Outcome:
    """What the steps have made so far. `image` and `noisy` are activity on the host, (*image_shape, n_frames).

    In the end they are NaN where motion took a voxel out of a frame's view. `record` goes to run.yaml, with the seconds
    that each step took.
    """

    image: np.ndarray
    noisy: np.ndarray
    record: dict[str, Any] = field(default_factory=dict)
    kernel: Kernel | None = None
    guide: Guide | None = None
    movement: Movement | None = None
    agreement: Agreement | None = None

    def sidecar(self, recipe: Recipe) -> dict[str, Any]:
        """What the image's sidecar says of the steps that `recipe` asked for."""
        components = self.record.get("temporal_components", 0)
        return _guide_facts(self.guide, recipe) | motion_facts(self.movement) | filter_facts(components)


def run_pipeline(
    noisy: np.ndarray, source: FrameSource, recipe: Recipe, record: dict[str, Any], *, self_check: bool = True
) -> Outcome:
    """Take the steps that `recipe` asks for, and add them to `record`.

    The recipe holds its mask, kernel, guide and poses themselves, not the names of their files. `self_check` warns of
    motion that is not corrected, and tests the result against the noisy frames. It does not change the image.
    """
    settings, conditions = recipe.settings, recipe.conditions
    alignment = Alignment(noisy, None)
    if self_check or settings.motion is not None:
        with timed(record, "motion"):
            movement = find_movement(noisy, conditions.grid, settings.motion, settings.motion_reference)
        alignment = Alignment(noisy, movement)
        if movement.source is not None:
            with timed(record, "realign"):
                alignment = source.realign(noisy, movement)
    noisy = alignment.frames
    if alignment.movement is not None:
        record |= alignment.movement.record()
    if recipe.method.build_kernel is None:
        noisy = alignment.with_gaps(alignment.as_seen(noisy))
        return Outcome(noisy, noisy, record, movement=alignment.movement)

    guide = None
    if recipe.guide is not None:
        with timed(record, "guide"):
            guide = assess_guide(
                recipe.guide,
                noisy,
                affine=conditions.affine,
                transform=recipe.guide_transform,
                is_registered=bool(getattr(recipe.options, "guide_registered", False)),
                **conditions.voxel_keywords,
            )
        record["guide"] = guide.facts

    kernel = recipe.given_kernel
    if kernel is None:
        with timed(record, "kernel"):
            kernel = source.learn_kernel(noisy, guide)
        kernel.in_shape = kernel.out_shape = conditions.shape
        kernel.affine = conditions.affine
    mask = kernel.mask.reshape(conditions.shape)
    record["mask_voxels"] = int(mask.sum())

    with timed(record, source.apply_name):
        made = Outcome(source.apply(kernel, mask, noisy), noisy, record, kernel, guide, alignment.movement)
    made.image, made.noisy = alignment.as_seen(made.image), alignment.as_seen(noisy)
    has_data = source.measured(made.noisy)
    if recipe.temporal or self_check:
        with timed(record, "noise"):
            measured = Measured(made.noisy, alignment.always_seen(mask & has_data), conditions.sampling)
    if recipe.temporal:
        air = alignment.always_seen(air_around(mask, noisy, has_data))
        filter_step(made, measured, air, is_reconstructed=source.reconstructs)
    if self_check:
        check_step(made, measured, conditions, source.noisy_name)
    made.image, made.noisy = alignment.with_gaps(made.image), alignment.with_gaps(made.noisy)
    return made


def air_around(mask: np.ndarray, noisy: np.ndarray, has_data: np.ndarray) -> np.ndarray:
    """The voxels outside a `mask` that is the body's. Any other mask may leave out tissue, which must stay as it is."""
    is_body = np.array_equal(mask & has_data, robust_mask(noisy) & has_data)
    return has_data & ~mask & is_body


def filter_step(made: Outcome, measured: Measured, air: np.ndarray, *, is_reconstructed: bool) -> None:
    """Filter the image in space and time, give back what it has lost, and smooth the `air` around it."""
    with timed(made.record, "filter"):
        filtered = filter_frames(made.image, measured, is_reconstructed=is_reconstructed)
        made.image = filtered.frames
        if filtered.components and air.any():
            smooth_background(made.image, air)
    made.record |= {"temporal_components": filtered.components, "restored_voxels": filtered.restored_voxels}


def check_step(made: Outcome, measured: Measured, conditions: Conditions, noisy_name: str) -> None:
    """Test the image against the noisy frames, and warn of each significant difference."""
    with timed(made.record, "check"):
        made.agreement = measure_agreement(made.image, measured, conditions.sampling)
    if made.agreement is not None:
        made.agreement.warn(noisy_name, conditions.affine)


@contextmanager
def timed(record: dict[str, Any], step: str) -> Iterator[None]:
    """Enter the seconds that the block takes in a run's record."""
    start = time.perf_counter()
    yield
    record.setdefault("seconds", {})[step] = round(time.perf_counter() - start, 2)


def _guide_facts(guide: Guide | None, recipe: Recipe) -> dict[str, Any]:
    """What a sidecar says of the guide. Its file's name is left out, since that may be the patient's."""
    if guide is None:
        return {}
    fingerprint = hashlib.sha256(np.nan_to_num(guide.values).astype("<f4").tobytes()).hexdigest()
    facts = {"Coverage": guide.facts["coverage"], "Strength": guide.strength, "SHA256OnGrid": fingerprint}
    if guide.transform is not None:
        facts |= {"Transform": guide.transform.tolist(), **recipe.guide_grid}
    return {"AnatomicalGuide": facts}
