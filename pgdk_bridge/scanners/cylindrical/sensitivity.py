"""The sensitivity image of a block scanner, kept on disk for the next run."""

from functools import partial
from itertools import chain

import numpy as np

from ...core.progress import start_task
from ..common.cache import cached_sensitivity
from .corrections import Corrections
from .projector import BlockProjector

_VERSION = 2  # part of each file's name: raise it when the model changes


def sensitivity(projector: BlockProjector, corrections: Corrections, extra_mu: np.ndarray | None = None) -> np.ndarray:
    """The back projection of every bin's factor, read from the cache folder if it was computed before.

    Parameters
    ----------
    projector
        The projector of all bins.
    corrections
        The factors of the same bins.
    extra_mu
        Further attenuation, in 1/mm on the projector's grid. It is negative where a moved mu map has left.

    Returns
    -------
    ndarray of the grid's shape, in mm
    """
    model = chain(["sinogram", _VERSION, extra_mu], corrections.contents())
    return cached_sensitivity(model, projector.grid, partial(_back_project_factors, projector, corrections, extra_mu))


def _back_project_factors(
    projector: BlockProjector, corrections: Corrections, extra_mu: np.ndarray | None
) -> np.ndarray:
    layout = corrections.layout
    image = np.zeros(projector.in_shape, np.float32)
    advance = start_task("Sensitivity image", layout.n_planes)
    for planes in layout.segments:
        factors = corrections.factors(np.arange(planes.start, planes.stop)[:, None], None)
        of_lines = np.ascontiguousarray(factors.T[projector.lines])
        if extra_mu is not None:
            integrals = np.empty_like(of_lines)
            projector.project(extra_mu, planes, integrals)
            of_lines *= np.exp(-integrals)
        image += projector.back_project(of_lines, planes)
        advance(len(factors))
    return image
