"""Reconstructing all frames of a scan, in batches that fit the memory."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from math import ceil

import numpy as np

from ...core.arrays import Array
from ...core.progress import start_task
from ..acceleration import lead_in
from ..forward_model import ForwardModel, ModelOfFrames
from ..schedule import subsets_for
from .batch import Batch, Callback, run_batch
from .checkpoint import Checkpoint
from .memory import bytes_per_frame, bytes_per_posed_frame
from .workers import Finished, Workers


@dataclass(frozen=True)
class Engine:
    """Runs EM.

    Attributes
    ----------
    subsets
        The number of ordered subsets in a frame with many counts.
    batch_bytes
        The memory that one batch of frames may take.
    checkpoint
        Keeps finished frames.
    workers
        Run the batches; None is this process.
    accelerate
        Whether EM from a flat image uses momentum to stand for its updates. Every run then averages its last pass.
    """

    subsets: int
    batch_bytes: float = 2e9
    checkpoint: Checkpoint = field(default_factory=Checkpoint)
    workers: Workers | None = None
    accelerate: bool = False

    def images(
        self,
        label: str,
        model: ForwardModel,
        updates: int | np.ndarray,
        *,
        frames: np.ndarray | None = None,
        start: np.ndarray | Callable[[np.ndarray], np.ndarray] | None = None,
        average_last_pass: bool = False,
        stage: str | None = None,
        callback: Callback | None = None,
    ) -> np.ndarray:
        """Reconstruct the frames of a scan.

        Parameters
        ----------
        label
            What the progress bar says.
        model
            The scan and its operators.
        updates
            The number of updates: one for all frames, or one for each frame of the scan.
        frames
            The numbers of the frames to reconstruct; by default all. The others, and those without counts, stay 0.
        start
            The images of all frames to start from, or a function that gives those of some; by default flat ones.
        average_last_pass
            See `Batch`.
        stage
            A name under which finished frames are kept, so that they are not made again after an interruption.
        callback
            Sees every update. The batches then run in this process.

        Returns
        -------
        numpy.ndarray
            Activity, of shape (*image_shape, n_frames).
        """
        scan = model.scan
        images = np.zeros((*scan.image_shape, len(scan.frames)), np.float32)
        wanted = np.flatnonzero(scan.frame_counts)
        if frames is not None:
            wanted = np.intersect1d(wanted, frames)
        pending = [frame for frame in wanted.tolist() if not self.checkpoint.restore_frame(stage, frame, images)]
        if not pending:
            return images
        batches = self.batches(model, updates, np.array(pending), from_flat=start is None)
        frame_bytes = bytes_per_frame(scan)
        advance = start_task(label, sum(float(frame_bytes[batch.frames].sum() * batch.n_updates) for batch in batches))

        def ready(batch: Batch) -> Batch:
            own_start = None
            if start is not None:
                own_start = start(batch.frames) if callable(start) else start.take(batch.frames, -1)
            return replace(batch, start=own_start, average_last_pass=average_last_pass or self.accelerate)

        def after_update(part: ModelOfFrames, update: int, alpha: Array) -> None:
            if callback is not None:
                callback(part, update, alpha)
            advance(float(frame_bytes[part.frames].sum()))

        workers = self.workers if callback is None else None
        if workers is None:
            finished: Finished[Batch] = ((each, run_batch(model, each, after_update)) for each in map(ready, batches))
        else:
            finished = workers.each(run_batch, model, map(ready, batches))
        for batch, of_batch in finished:
            images[..., batch.frames] = of_batch
            self.checkpoint.keep_frames(stage, batch.frames, of_batch)
            if workers is not None:
                advance(float(frame_bytes[batch.frames].sum() * batch.n_updates))
        return images

    def batches(
        self, model: ForwardModel, updates: int | np.ndarray, frames: np.ndarray, *, from_flat: bool
    ) -> list[Batch]:
        """The work that `images` does for the frames with these numbers."""
        batches = self._plain_batches(model, frames, np.broadcast_to(updates, len(model.scan.frames)))
        return [_accelerated(batch, from_flat=from_flat) if self.accelerate else batch for batch in batches]

    def _plain_batches(self, model: ForwardModel, frames: np.ndarray, updates: np.ndarray) -> Iterator[Batch]:
        scan = model.scan
        subsets = subsets_for(scan, self.subsets, accelerate=self.accelerate)
        frame_bytes = bytes_per_frame(scan)
        if any(operator.n_frames is not None for operator in model.chain):
            frame_bytes = frame_bytes + bytes_per_posed_frame(scan, self.subsets)
        for n_subsets in np.unique(subsets[frames])[::-1]:
            waiting = frames[subsets[frames] == n_subsets]
            waiting = waiting[np.lexsort((frame_bytes[waiting], updates[waiting]))]
            most_per_worker = ceil(len(waiting) / (self.workers.count if self.workers else 1))
            while len(waiting):
                # Each frame of a batch takes the room of its largest, and the time of its longest.
                needed_bytes = np.maximum.accumulate(frame_bytes[waiting]) * np.arange(1, len(waiting) + 1)
                fits = (needed_bytes <= self.batch_bytes) & (updates[waiting] <= 2 * updates[waiting[0]])
                size = int(np.clip(fits.sum(), 1, most_per_worker))
                yield Batch(waiting[:size], int(n_subsets), updates[waiting[:size]])
                waiting = waiting[size:]


def _accelerated(batch: Batch, *, from_flat: bool) -> Batch:
    """The batch with a lead-in where that saves time, and with at least the one pass that takes in all counts."""
    fewest = int(batch.updates.min())
    first = lead_in(fewest, batch.subsets) if from_flat else None
    if first is None:
        return replace(batch, updates=np.maximum(batch.updates, batch.subsets))
    return replace(batch, lead_in=first, updates=batch.updates - fewest + batch.subsets)
