"""Replicates: the whole reconstruction, kernel included, repeated on counts drawn anew around the measured ones."""

import shutil
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from math import prod

import numpy as np

from ..core.errors import InputError, muted_warnings
from ..core.files import about
from ..core.progress import listening, start_task
from ..scans.scan import Scan
from .execution.checkpoint import Checkpoint
from .execution.memory import Budget
from .execution.workers import Workers
from .pipeline import Outcome
from .recipe import Recipe
from .run import run_recipe

# Keeps the replicates' random numbers apart from all others that come from the run's seed.
_STREAM = 1
_VALUES_PER_PIECE = 10_000_000


@dataclass(frozen=True)
class Repeat:
    """A finished run on the measured `scan`, to be repeated on other counts within the memory of `budget`."""

    scan: Scan
    recipe: Recipe
    budget: Budget

    def seed(self, *purpose: int) -> int:
        """A seed that follows from the run's, and is independent for each `purpose`."""
        sequence = np.random.SeedSequence(self.recipe.settings.seed or 0, spawn_key=purpose)
        return int(sequence.generate_state(1, np.uint64)[0])

    def on(self, scan: Scan, checkpoint: Checkpoint | None = None, workers: Workers | None = None) -> Outcome:
        """Reconstruct a scan that was derived from the measured one. The run itself has given all warnings."""
        with muted_warnings():
            return run_recipe(
                scan, self.recipe, budget=self.budget, checkpoint=checkpoint, workers=workers, self_check=False
            )


def check_room_for_replicates(scan: Scan, n_replicates: int) -> None:
    """Refuse, before any long work, replicates that the temporary folder cannot hold."""
    needed = 4 * n_replicates * prod(scan.image_shape) * len(scan.frames)
    folder = tempfile.gettempdir()
    free = shutil.disk_usage(folder).free
    if needed > free:
        raise InputError(
            f"{n_replicates} replicates take {needed / 1e9:.3g} GB, but {folder} has {free / 1e9:.3g} GB free; "
            "ask for fewer, or set TMPDIR to a larger disk"
        )


def make_replicates(repeat: Repeat, n_replicates: int, checkpoint: Checkpoint, workers: Workers | None) -> np.ndarray:
    """Repeat a run on resampled counts. A replicate depends only on the run and on its own number.

    Returns a read-only memory map of shape (n_replicates, *image_shape, n_frames), whose temporary file goes with it.
    Each worker takes whole replicates, unless there are more workers than replicates; then they share the frames.
    """
    shape = (*repeat.scan.image_shape, len(repeat.scan.frames))
    advance = start_task(f"Repeating the reconstruction on {n_replicates} resampled scans", n_replicates)
    with tempfile.TemporaryFile(prefix="pgdk-replicates-") as file:
        # A full disk is an error for a write, but ends the process that writes to a memory map.
        for number, image in _replicates(repeat, n_replicates, checkpoint, workers):
            file.seek(4 * number * prod(shape))
            file.write(np.ascontiguousarray(image, np.float32).data)
            advance(1)
        file.flush()
        return np.memmap(file, np.float32, "r", shape=(n_replicates, *shape))


def standard_deviation(replicates: np.ndarray) -> np.ndarray:
    """The sample standard deviation along the first axis, computed a piece at a time to spare memory."""
    values = replicates.reshape(len(replicates), -1)
    deviation = np.empty(values.shape[1], np.float32)
    step = max(_VALUES_PER_PIECE // len(values), 1)
    for first in range(0, len(deviation), step):
        piece = slice(first, first + step)
        deviation[piece] = values[:, piece].std(0, dtype=np.float64, ddof=1)
    return deviation.reshape(replicates.shape[1:])


def _replicates(
    repeat: Repeat, n_replicates: int, checkpoint: Checkpoint, workers: Workers | None
) -> Iterator[tuple[int, np.ndarray]]:
    """Each number with its image: first those that were kept, then the others as they finish."""
    pending = []
    for number in range(n_replicates):
        if kept := checkpoint.restore(f"replicate-{number}"):
            yield number, kept["image"]
        else:
            pending.append(number)
    if workers and 1 < workers.count <= len(pending):
        finished = workers.each(_replicate, repeat, pending)
    else:
        finished = ((number, _replicate(repeat, number, checkpoint.inner(), workers)) for number in pending)
    for number, image in finished:
        checkpoint.keep(f"replicate-{number}", {"image": image})
        yield number, image


def _replicate(
    repeat: Repeat, number: int, checkpoint: Checkpoint | None = None, workers: Workers | None = None
) -> np.ndarray:
    with about(f"replicate {number}"), listening(None):
        return repeat.on(repeat.scan.resampled(repeat.seed(_STREAM, number)), checkpoint, workers).image
