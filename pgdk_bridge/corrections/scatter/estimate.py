"""The scatter of a scan, from its own counts: reconstruct coarsely, simulate single scatter, scale, and repeat."""

import time

import numpy as np

from ...core.errors import InputError, warn
from ...core.grid import Grid
from ...core.progress import start_task
from ...scans.scatter_summary import ScatterSummary
from .body import Body
from .coarse_images import CoarseImages, components
from .coincidences import Coincidences, LorSample, ScatterInputs
from .compton import multiple_per_single
from .detectors import CoarseDetectors
from .rates import ScatterRates
from .scaling import USUAL_TAIL_FACTORS, ExpectedCounts, Scaling, scale
from .single_scatter import SingleScatter
from .tails import Tails

ROUNDS = 3
N_POINTS = 1024
_N_ROUGH_POINTS = 192  # in the rounds that only correct the coarse images
_SAMPLED_LORS = 300_000
_SPARE_ANGLES = 3  # beyond the outermost LORs, for interpolation and for the scatter that is deflected inwards


def estimate_scatter(
    data: Coincidences, inputs: ScatterInputs, grid: Grid, exposure: np.ndarray
) -> tuple[ScatterRates, ScatterSummary]:
    """The scatter of every frame on any LOR and in any TOF bin, and what a run reports of it. It is deterministic.

    `grid` is the image's. `exposure` is each frame's duration times its factor for decay and dead time, in seconds.
    """
    started = time.perf_counter()
    advance = start_task("Estimating scatter", ROUNDS + 1)
    rng = np.random.default_rng(0)
    detectors = CoarseDetectors(data.crystals)
    body = Body.of(inputs.mu, inputs.mu_grid, grid, detectors)
    possible = data.possible(_SAMPLED_LORS, rng)
    pairs = _pairs_in_use(detectors, possible)
    coarse = CoarseImages(data, body, possible, exposure, rng)
    images = coarse.images(None)
    if not images.any():
        raise InputError("no count falls in these frames on a line through the image")
    tails = Tails(body, (images @ exposure) * coarse.sensitivity, possible)
    measured, measured_profile = tails.measure(data, rng)
    advance(1)

    multiple = 0.0  # per single scatter; each round takes it from the one before
    for round_number in range(1, ROUNDS + 1):
        is_last = round_number == ROUNDS
        simulation = SingleScatter(body, detectors, inputs.window, pairs, N_POINTS if is_last else _N_ROUGH_POINTS, rng)
        shared_images, weights = components(images, measured.total)
        spectrum = simulation.tof_spectrum(data.tof_sigma) if is_last and data.tof_sigma else None
        if spectrum is None:
            tables = simulation.totals(shared_images, multiple)
        else:
            tables = simulation.spectra(shared_images, multiple, spectrum)
        on_sample = ScatterRates(detectors, tables, weights, spectrum).of_tables(possible.start, possible.end)
        exposed = weights * exposure[:, None]
        predicted = ExpectedCounts(
            trues=exposed @ np.tensordot(coarse.sensitivity, shared_images, 3),
            scatter=exposed @ (tails.efficiency @ on_sample),
            in_tails=exposed @ (tails.tail_efficiency @ on_sample),
        )
        scaling = scale(measured, predicted, knows_randoms=data.knows_randoms)
        rates = ScatterRates(detectors, tables, weights * scaling.factors[:, None], spectrum)
        if not is_last:
            images = coarse.images(rates)
            multiple = multiple_per_single(predicted.scatter.sum() / (1 + multiple) / predicted.trues.sum())
        advance(1)

    _warn_of_unusual_tails(scaling)
    scaled_by = "the tails" if scaling.tail_factor is not None else f"the model, since {scaling.reason}"
    summary = ScatterSummary(
        frames=data.frames,
        counts=measured.total,
        scatter=scaling.factors * np.maximum(predicted.scatter, 0),
        offsets=tails.offsets,
        measured_profile=measured_profile,
        scatter_profile=tails.profile(on_sample @ (scaling.factors @ exposed)),
        tail_factor=scaling.tail_factor,
        description=f"{inputs.note}, scaled by {scaled_by}",
        seconds=time.perf_counter() - started,
    )
    return rates, summary


def _pairs_in_use(detectors: CoarseDetectors, possible: LorSample) -> np.ndarray:
    """The pairs of coarse detectors between which some LOR may lie, of shape (detectors, detectors)."""
    n_angles, n_rings = detectors.shape

    def apart(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        difference = np.abs(first - second)
        return np.minimum(difference, n_angles - difference)

    closest = apart(detectors.angle_index(possible.start), detectors.angle_index(possible.end)).min()
    angles = np.arange(len(detectors)) // n_rings
    return apart(angles[:, None], angles) >= max(np.floor(closest) - _SPARE_ANGLES, 1)


def _warn_of_unusual_tails(scaling: Scaling) -> None:
    least, most = USUAL_TAIL_FACTORS
    if scaling.are_empty:
        warn(
            f"the counts beside the body allow only {scaling.tail_factor:.2f} times the simulated scatter, and no more "
            "is used; check the energy window and the randoms, or give --scatter none for data that hold no scatter"
        )
    elif scaling.tail_factor is not None and not least <= scaling.tail_factor <= most:
        used = np.clip(scaling.tail_factor, least, most)
        warn(
            f"the counts beside the body ask for {scaling.tail_factor:.2g} times the simulated scatter, and {used:g} "
            "times is used; check that the mu map lies on the body, the energy window, and the randoms"
        )
