"""How long a run will take, from a few seconds of the same work on this machine."""

import time
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import islice
from math import ceil, prod

import numba
import numpy as np
import scipy.sparse

from ..core.arrays import to_numpy
from ..core.errors import muted_warnings
from ..kernels.mask import foreground
from ..kernels.sampling import USUAL_NEIGHBOURS
from ..operators.sparse import SparseMatrix
from ..scans.events import EventScan
from .execution.batch import Batch
from .execution.engine import Engine
from .forward_model import ForwardModel
from .recipe import Recipe

_TIMED_UPDATES = 12
_TRIAL_MOMENTUM = 0.75  # so that these few updates already show the body
_FRAMES_PER_PRODUCT = 8


@dataclass(frozen=True)
class Duration:
    """Seconds for the stages of one run. `kernel` is None if the method does not say what its builder costs."""

    osem: float
    kernel: float | None
    kem: float

    @property
    def total(self) -> float:
        return self.osem + (self.kernel or 0) + self.kem


class Trial:
    """A few updates of the fullest frames, from which the time of any recipe for the same scan follows."""

    def __init__(self, model: ForwardModel, engine: Engine) -> None:
        self._model = model
        self._batch_bytes = engine.batch_bytes
        self._frames = np.flatnonzero(model.scan.frame_counts)
        batch = self._sample_batch(engine)
        part = model.for_frames(batch.frames)
        with model.scan.place.active():
            steps = part.em_steps(batch.subsets, momentum=_TRIAL_MOMENTUM)
            to_numpy(next(steps))  # the first update also compiles, and copies to a GPU
            start = time.perf_counter()
            *_, alpha = islice(steps, _TIMED_UPDATES)
            self._rough_images = part.images(alpha)
        self._seconds_per_work = (time.perf_counter() - start) / _TIMED_UPDATES / self._work_per_update(batch)

    def duration(self, recipe: Recipe) -> Duration:
        """That of one run in this process."""
        scan = self._model.scan
        settings = recipe.settings
        engine = Engine(settings.subsets or 1, self._batch_bytes, accelerate=bool(settings.accelerate))
        osem = self._em_seconds(engine.batches(self._model, settings.osem_updates, self._frames, from_flat=True), 0)
        if recipe.method.build_kernel is None:
            return Duration(osem, 0, 0)

        mask_voxels = int(np.count_nonzero(recipe.mask)) if isinstance(recipe.mask, np.ndarray) else self._body_voxels
        neighbours = getattr(recipe.options, "neighbours", None) or USUAL_NEIGHBOURS
        product = product_seconds(mask_voxels, neighbours)

        def kem_seconds(updates: int | np.ndarray) -> float:
            return self._em_seconds(engine.batches(self._model, updates, self._frames, from_flat=False), product)

        kem = kem_seconds(settings.kem_updates(scan, mask_voxels))
        if recipe.given_kernel is not None:
            return Duration(osem, 0, kem)
        cost = recipe.options.build_cost(len(self._frames))
        if cost is None:
            return Duration(osem, None, kem)
        references = cost.kem_runs * kem_seconds(cost.kem_updates) if cost.kem_runs else 0
        composites = osem * cost.composites / len(self._frames)
        if cost.composites and isinstance(scan, EventScan):  # they hold as many events as all frames
            composites = osem
        return Duration(osem, cost.products * product + composites + references, kem)

    @cached_property
    def _body_voxels(self) -> int:
        with muted_warnings():
            return int(foreground(self._rough_images, "robust").sum())

    def _sample_batch(self, engine: Engine) -> Batch:
        """Sinograms share work between the frames of a batch. Events only need a frame for each thread."""
        counts = self._model.scan.frame_counts
        batches = engine.batches(self._model, 1, self._frames, from_flat=False)
        batch = next(batch for batch in batches if counts.argmax() in batch.frames)
        fullest_first = batch.frames[np.argsort(-counts[batch.frames])]
        if isinstance(self._model.scan, EventScan):
            fullest_first = fullest_first[: numba.get_num_threads()]
        return Batch(fullest_first, batch.subsets, batch.updates)

    def _work_per_update(self, batch: Batch) -> float:
        """In voxels: an update goes once over the image, and a LOR costs as much as two rows of it."""
        scan = self._model.scan
        n_voxels = prod(scan.image_shape)
        if isinstance(scan, EventScan):
            n_lors = scan.frame_counts[batch.frames].sum()
        else:
            n_lors = len(batch.frames) * prod(scan.projectors()[0].out_shape)
        return float(n_lors / batch.subsets * 2 * np.cbrt(n_voxels) + len(batch.frames) * n_voxels)

    def _em_seconds(self, batches: list[Batch], product: float) -> float:
        """Each update multiplies by the kernel and by its transpose, which takes `product` seconds for 8 frames."""
        seconds = 0.0
        for batch in batches:
            with_kernel = 2 * product * ceil(len(batch.frames) / _FRAMES_PER_PRODUCT)
            seconds += batch.n_updates * (self._seconds_per_work * self._work_per_update(batch) + with_kernel)
        return seconds


def product_seconds(mask_voxels: int, neighbours: int) -> float:
    """The time that a kernel of this size takes to multiply 8 frames. It is the yardstick for all work on kernels."""
    return mask_voxels * neighbours * _seconds_per_weight(numba.get_num_threads())


@cache
def _seconds_per_weight(_threads: int) -> float:
    n_rows = 20_000
    columns = (np.arange(n_rows)[:, None] + 17 * np.arange(USUAL_NEIGHBOURS)) % n_rows
    starts = USUAL_NEIGHBOURS * np.arange(n_rows + 1)
    matrix = scipy.sparse.csr_array((np.ones(columns.size, np.float32), columns.ravel(), starts))
    operator = SparseMatrix(matrix, (n_rows,), (n_rows,), copy=False)
    frames = np.ones((n_rows, _FRAMES_PER_PRODUCT), np.float32)
    seconds = []
    for _ in range(9):
        start = time.perf_counter()
        operator(frames)
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)) / columns.size
