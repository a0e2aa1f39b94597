"""How much memory a reconstruction takes."""

from dataclasses import dataclass
from math import inf, prod

import numpy as np
import psutil

from ...core import cuda
from ...core.errors import InputError
from ...kernels.mask import box_around
from ...scans.events import EventScan
from ...scans.scan import Scan

_PROGRAM_BYTES = 4e8
# The start, its floor, the coefficients, the result, and the work arrays of one update.
_IMAGES_PER_FRAME = 9
# Larger batches are no faster, and an interruption loses more.
_LARGEST_BATCH_BYTES = 3e9
# The rest is for the work space of CUDA's libraries, and for gaps between arrays.
_USABLE_GPU_SHARE = 0.7
# Each subset of a sinogram has a sensitivity image, before and after the kernel.
_SENSITIVITY_IMAGES = 34
# The slab that a step of the kernel is working on, and rounds that are too small to go to disk.
_SLAB_WORK_BYTES = 1e8


@dataclass(frozen=True)
class Extent:
    """The numbers of voxels in the mask, in the box that its windows reach and in the image, and that of frames."""

    mask: int
    box: int
    image: int
    n_frames: int

    @classmethod
    def of(cls, mask: np.ndarray, reach: int | None, n_frames: int) -> "Extent":
        """For windows that `reach` so many voxels to either side; None is the whole image."""
        box = mask.size
        if reach is not None and mask.any():
            box = mask[box_around(mask, reach)].size
        return cls(int(np.count_nonzero(mask)), box, mask.size, n_frames)


@dataclass(frozen=True)
class Step:
    """The most that one step of the work on a kernel holds at a time.

    Attributes
    ----------
    per_mask_voxel, per_image_voxel
        Bytes that do not depend on the number of frames.
    of_mask, of_box, of_image
        The number of float32 arrays with a value for each frame and each voxel of the mask, its box or the image.
    most_frames
        The step never sees more frames than this.
    """

    per_mask_voxel: float = 0
    per_image_voxel: float = 0
    of_mask: float = 0
    of_box: float = 0
    of_image: float = 0
    most_frames: float = inf

    def size(self, extent: Extent) -> float:
        """In bytes."""
        per_frame = self.of_mask * extent.mask + self.of_box * extent.box + self.of_image * extent.image
        fixed = self.per_mask_voxel * extent.mask + self.per_image_voxel * extent.image
        return fixed + 4 * per_frame * min(extent.n_frames, self.most_frames)


@dataclass(frozen=True)
class KernelMemory:
    """What a method's kernel takes.

    Attributes
    ----------
    building
        The steps of the build.
    finished
        The bytes of K and its transpose, for each voxel of the mask.
    afterwards
        The steps that follow EM, beside the finished kernel.
    beside_em
        What the builder holds while it runs EM itself.
    reach
        How many voxels the largest window extends to either side; None for the whole image.
    """

    building: tuple[Step, ...] = ()
    finished: float = 0
    afterwards: tuple[Step, ...] = ()
    beside_em: Step = Step()
    reach: int | None = None


NO_KERNEL = KernelMemory()


def bytes_per_frame(scan: Scan) -> np.ndarray:
    """The memory that each frame takes while EM runs on it."""
    return scan.working_bytes() + 4 * _IMAGES_PER_FRAME * prod(scan.image_shape)


def bytes_per_posed_frame(scan: Scan, n_subsets: int) -> int:
    """What a frame with a pose takes besides: the moved image, and its own sensitivity for each subset of views."""
    n_sensitivities = 1 if isinstance(scan, EventScan) else n_subsets
    return 4 * (n_sensitivities + 1) * prod(scan.image_shape)


def _largest(steps: tuple[Step, ...], extent: Extent) -> float:
    return max((step.size(extent) + _SLAB_WORK_BYTES for step in steps), default=0.0)


class Budget:
    """The memory that a job may take: `limit` bytes, or 80% of the machine's. A GPU adds a limit of its own."""

    def __init__(self, limit: float | None = None) -> None:
        self._source = "memory allows" if limit else "this machine allows (80% of its memory)"
        self.limit = limit or 0.8 * psutil.virtual_memory().total
        self._free_on_gpus: dict[tuple[str, str], int] = {}

    def fits(self, scan: Scan) -> bool:
        """Whether the scan leaves half of the memory for images and the kernel."""
        return scan.stored_bytes() <= (self.limit - _PROGRAM_BYTES) / 2

    def batch_bytes(self, scan: Scan, kernel: KernelMemory = NO_KERNEL, mask: np.ndarray | None = None) -> float:
        """What is left for one batch of frames. Refuses a job that cannot fit. A kernel counts only with a `mask`."""
        image_bytes = 4 * prod(scan.image_shape) * len(scan.frames)
        building = finished_kernel = afterwards = beside_batch = 0.0
        if mask is not None:
            extent = Extent.of(mask, kernel.reach, len(scan.frames))
            building = _largest(kernel.building, extent)
            finished_kernel = extent.mask * kernel.finished
            afterwards = _largest(kernel.afterwards, extent)
            beside_batch = finished_kernel + kernel.beside_em.size(extent)
        largest_frame = float(bytes_per_frame(scan).max())
        # OSEM is held throughout, and the result from the end of the build on.
        held = _PROGRAM_BYTES + scan.stored_bytes() + 2 * image_bytes
        needed = held + max(building - image_bytes, beside_batch + largest_frame, finished_kernel + afterwards)
        if needed > self.limit:
            raise InputError(
                f"this job needs about {needed / 1e9:.2g} GB, but {self._source} {self.limit / 1e9:.2g} GB. "
                f"The data take {scan.stored_bytes() / 1e9:.2g} GB and the images {2 * image_bytes / 1e9:.2g} GB. "
                f"Building the kernel takes {building / 1e9:.2g} GB. The finished kernel takes "
                f"{finished_kernel / 1e9:.2g} GB, with {largest_frame / 1e9:.2g} GB for the largest frame or "
                f"{afterwards / 1e9:.2g} GB for the steps after EM. Allow more memory, or use a smaller grid or mask, "
                "fewer frames or fewer neighbours"
            )
        room = min(self.limit - held - beside_batch, _LARGEST_BATCH_BYTES)
        if not scan.place.is_gpu:
            return room
        try:
            return min(room, self.gpu_batch_bytes(scan, finished_kernel))
        except cuda.NoGpu as error:
            raise InputError(f"{error}. Use device cpu, or a smaller grid or mask") from None

    def gpu_batch_bytes(self, scan: Scan, kernel_bytes: float) -> float:
        """What the scan's GPU has left for one batch of frames. It raises `NoGpu` if the largest does not fit."""
        place = scan.place
        if place.key not in self._free_on_gpus:  # asked once, before the job's own arrays are there
            self._free_on_gpus[place.key] = cuda.free_bytes(place)
        free = self._free_on_gpus[place.key]
        held = scan.gpu_bytes() + kernel_bytes + 4 * _SENSITIVITY_IMAGES * prod(scan.image_shape)
        needed = (held + float(bytes_per_frame(scan).max())) / _USABLE_GPU_SHARE
        if needed > free:
            raise cuda.NoGpu(
                f"this job needs about {needed / 1e9:.2g} GB on {place.name}, which has {free / 1e9:.2g} GB free"
            )
        return _USABLE_GPU_SHARE * free - held
