"""One round of itePGDK, with one function for each box of the paper's Figure 2.

Frames are arrays of (voxels, frames) here. Each result lives in the workspace, and the next round may overwrite it.
"""

from collections.abc import Callable

import numpy as np

from ..compiled.merge import mostly_small
from ..compiled.simplex import fit_weights
from ..compiled.sparse_product import multiply
from ..core.arrays import Array
from ..core.checks import numbers
from .kernel import Kernel
from .references import compressed, later_reference
from .region import KernelRows
from .workspace import Workspace


def denoise(work: Workspace, kernel: KernelRows | None, kem: Callable[[Kernel], Array] | None) -> np.ndarray:
    """The round's reference: the noisy frames, filtered with the last round's `kernel`, which is None at first."""
    if kernel is None:
        work.reference = work.first_reference.copy()
    elif kem is not None and _is_kem_round(work):
        images = kem(work.region.kernel(kernel.neighbours, kernel.weights, work.settings.record()))
        work.reference = work.features(numbers("the frames of kem", images).reshape(work.frames_shape))
    else:
        _multiply_into_reference(work, kernel)
    return work.reference


def vote(work: Workspace, reference: np.ndarray, groups: np.ndarray, windows: np.ndarray) -> np.ndarray:
    """Each row's neighbours: those that most groups of frames find among its nearest in the `reference`."""
    if work.settings.refine:  # a quiet reference needs no vote, in which many groups would overrule a brief peak
        reference, groups = compressed(reference), np.arange(reference.shape[1])[None]
    return work.search.find(reference, groups, windows, out=work.rows.neighbours)


def fit(work: Workspace, neighbours: np.ndarray, reference: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The weights with which the noisy `neighbours` best give the `reference` (equation 5), averaged over groups."""
    weights = work.rows.weights
    fit_weights(work.region.rows, neighbours, reference, work.noisy, groups, weights)
    return weights


def merge(work: Workspace, neighbours: np.ndarray, weights: np.ndarray, windows: np.ndarray) -> KernelRows:
    """End the round. Its kernel has the neighbours that most rounds so far have chosen, at their mean weights."""
    work.history.add(KernelRows(neighbours, weights), windows)
    work.history.merge_into(work.rows)
    return work.rows


def starting_point(work: Workspace) -> tuple[KernelRows | None, np.ndarray]:
    """The kernel and the windows for the next round. There is a kernel only if an interrupted build left rounds."""
    if work.history.n_rounds == 0:
        return None, np.full(len(work.region.rows), work.settings.window)
    work.reference = work.first_reference.copy()  # the next round replaces all but its background
    work.history.merge_into(work.rows)
    return work.rows, grow_windows(work.history.last_windows(), work.rows, work.settings.max_window)


def grow_windows(windows: np.ndarray, kernel: KernelRows, max_window: int) -> np.ndarray:
    """Widen by a voxel on each side the window of every row that found few neighbours like itself."""
    should_grow = mostly_small(kernel.neighbours, kernel.weights)
    return np.minimum(windows + 2 * should_grow, max_window)


def _is_kem_round(work: Workspace) -> bool:
    if work.settings.reference == "mixed":
        return work.round_number % 2 == 1
    return work.settings.reference == "kem"


def _multiply_into_reference(work: Workspace, kernel: KernelRows) -> None:
    rows = work.region.rows
    matrix = work.region.matrix(kernel.neighbours, kernel.weights)
    if work.settings.reference == "mixed":
        work.reference[:] = work.first_reference  # the last round's reconstruction also changed the background
    if work.settings.refine:
        later_reference(matrix, rows, work.first_reference, out=work.reference)
    else:
        work.reference[rows] = multiply(matrix, work.noisy)
