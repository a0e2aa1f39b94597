"""The times of a scan in which the bed moved, so that each slice has its own."""

import numpy as np

from ..core.acquisition import Acquisition
from ..core.errors import InputError
from ..core.frames import Frames

# Slices count as simultaneous if their times differ by these seconds, or by this share of the time since the injection.
_SAME_TIME_S = 1.0
_SAME_TIME_SHARE = 0.01


def frames_of_rows(known: Acquisition, rows: np.ndarray) -> Frames:
    """The frames, on the files' clock, of these voxels of a whole-body image. They must have been scanned together."""
    by_slice = known.slice_frames()
    assert by_slice is not None
    slices = np.unique(rows % len(by_slice))
    edges = np.array([np.r_[by_slice[index].start, by_slice[index].end] for index in slices])
    middle = len(slices) // 2
    tolerance = np.maximum(_SAME_TIME_S, _SAME_TIME_SHARE * (edges[middle] - (known.injection_time or 0)))
    is_together = (np.abs(edges - edges[middle]) <= tolerance).all(axis=1)
    if not is_together.all():
        together = slices[is_together]
        raise InputError(
            f"the bed moved, so the slices were scanned at times up to {np.ptp(edges, axis=0).max():g} s apart, but a "
            "model fits curves of one timing. Give a --mask within one bed position, such as slices "
            f"{together[0]} to {together[-1]} (from 0), and take the input from the same slices or from a blood file"
        )
    return by_slice[slices[middle]]
