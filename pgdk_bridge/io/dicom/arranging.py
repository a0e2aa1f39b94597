"""The place of each 2D image among the slices and frames of its series.

Slices are ordered by their position in the patient, and frames by their time. File names and InstanceNumber play no
part: some consoles reverse them, and some shuffle them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...core.errors import InputError
from ...core.units import DAY
from ..image import check_size
from ..images.scanner_images import check_voxel_size
from .attributes import Attributes
from .slices import Slice

_SAME_POSITION = 0.02  # mm
_OFF_GRID = 0.15  # of the distance between slices; positions are rounded when they are written
_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])


class NotDynamicError(InputError):
    """A sound series whose frames are no course of time. `kind` says what it is instead."""

    def __init__(self, message: str, kind: str = "image") -> None:
        super().__init__(message)
        self.kind = kind


@dataclass(frozen=True)
class Arrangement:
    """A complete series: its `frames` in order of time, each with its slices in order of position.

    `affine` leads from (column, row, slice) to NIfTI's patient axes, in mm: DICOM's, with x and y negated.
    `slices_cut_off` counts those that the header states beyond the ends of the ones that are there.
    """

    frames: list[tuple[Slice, ...]]
    affine: np.ndarray
    slices_cut_off: int = 0

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """The numbers of columns, rows, slices and frames."""
        pixels = self.frames[0][0].pixels
        return pixels.columns, pixels.rows, len(self.frames[0]), len(self.frames)

    def table(self, value: Callable[[Slice], float | None]) -> np.ndarray:
        """A value of each 2D image, of shape (n_frames, n_slices), with NaN where it has none."""
        return np.array([[value(image) for image in frame] for frame in self.frames], dtype=np.float64)


def _check_not_gated(header: Attributes, slices: Sequence[Slice]) -> None:
    has_gates = header.count("NumberOfTimeSlots") > 1 or len({image.gate for image in slices}) > 1
    if has_gates or "GATED" in header.words("SeriesType") + header.words("ImageType"):
        raise NotDynamicError(
            "this is a gated series: its frames are phases of the heartbeat or of breathing, not times after the "
            "injection. Export the dynamic series without gating",
            kind="gated image",
        )


def is_whole_body(header: Attributes) -> bool:
    """Whether the header says that the bed moved."""
    types = header.words("SeriesType") + header.words("ImageType")
    return any(word in ("WHOLE BODY", "WHOLEBODY", "WHOLE_BODY") for word in types)


def arrange(header: Attributes, slices: Sequence[Slice]) -> Arrangement:
    """Put the 2D images of a series in order. A series with a hole, or with an image twice, is refused."""
    _check_not_gated(header, slices)
    _check_one_grid(slices)
    normal = _normal(slices[0])
    by_position = _by_position(slices, normal)
    depths = np.array([np.dot(images[0].position, normal) for images in by_position])
    stated_slices = _stated_slices(header, slices, len(by_position))
    _check_complete(header, by_position, depths, stated_slices)
    frames = list(zip(*_in_order_of_time(by_position), strict=True))
    arrangement = Arrangement(frames, _affine(frames, normal), max(stated_slices - len(by_position), 0))
    check_size(arrangement.shape)
    return arrangement


def seconds_acquired(slices: Sequence[Slice]) -> np.ndarray:
    """When each image was begun, in seconds after the first in the list. All are NaN if one does not say."""
    moments = [image.acquired for image in slices if image.acquired is not None]
    if len(moments) < len(slices):
        return np.full(len(slices), np.nan)
    seconds = np.array([moment.since(moments[0]) for moment in moments])
    # Some consoles keep the date on which the scan began after midnight has passed.
    if len({moment.day for moment in moments}) == 1 and np.diff(np.sort(seconds)).max(initial=0) > DAY / 2:
        return np.array([replace(moment, day=None).since(moments[0]) for moment in moments])
    return seconds


def _check_one_grid(slices: Sequence[Slice]) -> None:
    if len({(image.pixels.rows, image.pixels.columns) for image in slices}) > 1:
        raise InputError("the images of this series differ in their numbers of rows and columns")
    if np.ptp([image.orientation for image in slices], axis=0).max() > 1e-3:
        raise InputError("the images of this series differ in ImageOrientationPatient, so they form no volume")
    if not np.allclose([image.spacing for image in slices], slices[0].spacing, rtol=1e-3):
        raise InputError("the images of this series differ in PixelSpacing")


def _normal(image: Slice) -> np.ndarray:
    directions = np.reshape(image.orientation, (2, 3))
    if not np.allclose(directions @ directions.T, np.eye(2), atol=0.01):
        raise InputError("ImageOrientationPatient does not hold two directions at a right angle")
    normal = np.cross(directions[0], directions[1])
    return normal / np.linalg.norm(normal)


def _by_position(slices: Sequence[Slice], normal: np.ndarray) -> list[list[Slice]]:
    """The images at each position, along the normal."""
    depths = np.array([image.position for image in slices]) @ normal
    order = np.argsort(depths, kind="stable")
    first_of_each = np.flatnonzero(np.diff(depths[order]) > _SAME_POSITION) + 1
    return [[slices[number] for number in group] for group in np.split(order, first_of_each)]


def _check_complete(header: Attributes, by_position: list[list[Slice]], depths: np.ndarray, stated_slices: int) -> None:
    slices = [image for images in by_position for image in images]
    counts = list(map(len, by_position))
    n_slices = max(_slices_in_span(depths), stated_slices)
    stated_frames = _stated_frames(header, by_position, n_slices)
    if _slices_in_span(depths) == len(by_position) and _are_adjacent(by_position, depths):  # whole, or cropped
        n_slices = len(by_position)
    n_repeats = len(slices) - len({_identity(image) for image in slices})
    if n_repeats and (min(counts) < max(counts) or 0 < stated_frames < max(counts)):
        raise InputError(
            f"{n_repeats} image(s) have the place and time of another, but are no copies of it; "
            "the folder may hold two exports of the series"
        )
    n_frames = max(*counts, stated_frames)
    n_missing = n_slices * n_frames - len(slices)
    if n_missing == 0:
        return
    causes = []
    if len(by_position) < n_slices:
        causes.append(f"{n_slices - len(by_position)} of {n_slices} slices in every frame")
    if max(counts) < n_frames:
        causes.append(f"{n_frames - max(counts)} of {n_frames} frames")
    detail = ", among them " + " and ".join(causes) if causes else ""
    raise InputError(
        f"{n_missing} of the {n_slices * n_frames} images ({n_slices} slices x {n_frames} frames) are missing{detail}; "
        f"found {len(slices)}. Give the folder that holds the whole series, or export it again"
    )


def _are_adjacent(by_position: list[list[Slice]], depths: np.ndarray) -> bool:
    """Whether evenly spaced slices were neighbours in their series, and not every second one, say."""
    indices = {min(image.image_index for image in images) for images in by_position}
    if len(indices) == len(by_position) and max(indices) - min(indices) < len(indices):
        return True
    thickness = by_position[0][0].thickness
    return len(indices) == 1 and bool(thickness and np.diff(depths).max(initial=0) < 1.5 * thickness)


def _identity(image: Slice) -> tuple[object, ...]:
    return image.position, image.reference_time, image.acquired, image.image_index, image.time_index


def _slices_in_span(depths: np.ndarray) -> int:
    """How many evenly spaced slices reach from the first position to the last."""
    steps = np.diff(depths)
    if not len(steps):
        return 1
    in_smallest = steps / np.median(steps[steps < 1.5 * steps.min()])
    if np.abs(in_smallest - in_smallest.round()).max() > 2 * _OFF_GRID:
        raise InputError(
            f"the slices are {steps.min():.4g} to {steps.max():.4g} mm apart, so they form no even grid; "
            "is this a multi-bed series, or did the bed move?"
        )
    return int(in_smallest.round().sum()) + 1


def _stated_slices(header: Attributes, slices: Sequence[Slice], n_positions: int) -> int:
    stated = header.count("NumberOfSlices")
    # Some exports count the images of all frames here.
    counts_all_images = stated == len(slices) > n_positions and max(image.image_index for image in slices) <= stated
    return 0 if counts_all_images else stated


def _stated_frames(header: Attributes, by_position: list[list[Slice]], n_slices: int) -> int:
    """How many frames the header or the images' indices call for; 0 if neither tells."""
    is_static = "STATIC" in header.words("SeriesType") or is_whole_body(header)
    if is_static:
        return 0
    if stated := header.count("NumberOfTimeSlices") or header.count("NumberOfTemporalPositions"):
        return stated
    slices = [image for images in by_position for image in images]
    # By the standard, ImageIndex - 1 is frame * n_slices + slice. Not every export keeps to that.
    is_standard = all(len({image.image_index % n_slices for image in images}) == 1 for images in by_position)
    last_image = max(image.image_index for image in slices) if is_standard else 0
    return max(-(-last_image // n_slices), *(image.time_index for image in slices))


def _in_order_of_time(by_position: list[list[Slice]]) -> list[list[Slice]]:
    """The images of each position, in the order on which most of the attributes that tell the frames apart agree."""
    if len(by_position[0]) == 1:
        return by_position
    slices = [image for images in by_position for image in images]
    keys = (
        [image.reference_time for image in slices],
        seconds_acquired(slices),
        [image.time_index for image in slices],
        [image.image_index for image in slices],
    )
    tables = [np.array(key, dtype=np.float64).reshape(len(by_position), -1) for key in keys]
    candidates = [np.argsort(values).tolist() for values in tables if (np.diff(np.sort(values)) > 0).all()]
    if candidates:
        orders = max(candidates, key=candidates.count)  # the first wins a tie
        return [[images[frame] for frame in order] for images, order in zip(by_position, orders, strict=True)]
    raise InputError(
        f"each slice is there {len(by_position[0])} times, but no time or index tells the order of the frames; "
        "the folder may hold two exports of the series"
    )


def _affine(frames: list[tuple[Slice, ...]], normal: np.ndarray) -> np.ndarray:
    first = frames[0][0]
    positions = np.array([[image.position for image in frame] for frame in frames])
    n_slices = positions.shape[1]
    step = normal * (first.thickness or 1.0)
    if n_slices > 1:
        step = (positions[0, -1] - positions[0, 0]) / (n_slices - 1)
    between_rows, between_columns = first.spacing
    between_slices = float(np.linalg.norm(step))
    check_voxel_size([between_columns, between_rows, between_slices])
    on_grid = positions[0, 0] + np.outer(np.arange(n_slices), step)
    worst = np.linalg.norm(positions - on_grid, axis=-1).max()
    if worst > _OFF_GRID * between_slices:
        raise InputError(f"the slices form no even grid: one lies {worst:.3g} mm from its place")
    affine = np.eye(4)
    affine[:3, 0] = np.multiply(first.orientation[:3], between_columns)
    affine[:3, 1] = np.multiply(first.orientation[3:], between_rows)
    affine[:3, 2] = step
    affine[:3, 3] = positions[0, 0]
    return _LPS_TO_RAS @ affine
