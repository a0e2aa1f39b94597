"""Who runs the batches: this process, or an executor's workers."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ..core.progress import Advance
from .batch import Batch, Model, run_batch


class Workers:
    """This process alone."""

    count = 1

    def run(
        self, model: Model, batches: Iterable[Batch], costs: Sequence[float], advance: Advance
    ) -> Iterator[tuple[Batch, np.ndarray]]:
        """Each batch with its images, as they finish."""
        for batch, cost in zip(batches, costs, strict=True):
            yield batch, run_batch(model, batch, lambda share, cost=cost: advance(share * cost))  # type: ignore[misc]
