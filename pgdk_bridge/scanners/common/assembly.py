"""From any scanner's raw data to a scan. Every small input is checked before the events are read.

E[prompts] = duration x decay x live share / calibration x efficiency x attenuation x (P x) + randoms + scatter
"""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...core.errors import InputError, warn
from ...core.files import about
from ...corrections.mu_map import MuMap
from ...corrections.scatter.estimate import estimate_scatter
from ...io.image import DynamicImage
from ...io.stored.calibration import calibration_factor
from ...scans.reframe import reframed
from ...scans.scan import Scan, ScanFacts
from .attenuation import mu_map_of
from .crop import fitted_grid
from .frame_factors import TimeCorrections
from .raw_data import Counts, RawData, ScanModel
from .scatter import scatter_inputs, wants_estimate

SMOOTHED_DELAYS = "smoothed delays, in the model"


def assemble_scan(raw: RawData, read_image: Callable[[Path], DynamicImage]) -> tuple[Scan, dict[str, Any]]:
    """The scan of an opened file, and the setup on which its scale depends, as a calibration stores it.

    `read_image` reads an image of any format. The readers lie above this package, so they hand it down.
    """
    options = raw.options
    asked = raw.asked_frames
    raw.grid()  # checks the options
    field_of_view = raw.scanner.placed_field
    mu_map = _mu_map(raw, read_image)
    scatter = scatter_inputs(raw.path, options, mu_map, raw.scanner) if wants_estimate(raw, mu_map) else None
    if scatter is None and options.scatter != "none" and (options.energy_window or options.energy_resolution):
        raise InputError("energy_window and energy_resolution serve only --scatter estimate, and drop no event")
    time_corrections = TimeCorrections(raw)
    notes = {"Attenuation": mu_map.note if mu_map else "none", "Scatter": scatter.note if scatter else "none"}
    setup = _calibration_setup(raw)
    notes |= time_corrections.notes
    calibration = calibration_factor(options.calibration, setup, notes | raw.corrections, raw.scanner.former_names)

    frames = raw.frames()
    frame_factors = time_corrections.frame_factors(frames)
    counts = raw.counts(frames, mu_map)
    frame_factors = frame_factors * counts.gain / (calibration or 1)
    exposure = frames.duration * frame_factors
    notes = {"Normalisation": "none"} | notes | {"Randoms": _randoms_note(raw, counts)}
    notes |= raw.corrections | {"Calibration": f"factor {calibration:.6g}" if calibration else "none"}
    acquisition = replace(time_corrections.acquisition, corrections=notes, unit="Bq/mL" if calibration else None)
    labels = raw.labels | raw.assume.sidecar() | {"AcquisitionMode": raw.mode}

    with about(raw.path):
        grid = fitted_grid(raw.grid(), field_of_view, counts.along_axis, options)
        rates, summary = estimate_scatter(counts, scatter, grid, exposure) if scatter else (None, None)
        facts = ScanFacts(
            sidecar=labels | acquisition.to_bids(),
            units=acquisition.unit,
            mu_map=mu_map,
            scatter=summary,
            resolution=raw.scanner.resolution,
        )
        scan = counts.scan(ScanModel(grid, frame_factors, exposure, rates, facts))
        if not scan.frame_counts.any():
            raise InputError("no count falls in these frames on a line through the image")
        if asked is not None and raw.mode == "sinogram":
            scan = reframed(scan, asked)
    return scan, setup


def _mu_map(raw: RawData, read_image: Callable[[Path], DynamicImage]) -> MuMap | None:
    path, transform = raw.options.attenuation, raw.options.attenuation_transform
    if path is not None and "Attenuation" not in raw.corrections:
        return mu_map_of(path, raw.attenuation_image(path, read_image), transform, raw.assume, raw.scanner.placed_field)
    if transform is not None:
        raise InputError("attenuation_transform moves an image, so it needs a CT or a mu map as --attenuation")
    if "Attenuation" not in raw.corrections:
        warn(
            "no --attenuation is given, so attenuation is not corrected: the values are too low, most of all deep in "
            "the body, by some 20% in a mouse and 80% in a human head; give a CT or a mu map"
        )
    return None


def _calibration_setup(raw: RawData) -> dict[str, Any]:
    branching_fraction = raw.assume.branching_fraction or raw.branching_fraction or 0
    return {
        "scanner": raw.scanner.name,
        "normalisation": raw.scanner.normalisation,
        "energy_window": list(raw.scanner.energy_window),
        "radionuclide": raw.acquisition.nuclide,
        "branching_fraction": branching_fraction if 0 < branching_fraction <= 1 else None,
    }


def _randoms_note(raw: RawData, counts: Counts) -> str:
    if not counts.knows_randoms and "Randoms" not in raw.corrections and raw.options.randoms is not False:
        warn(f"{raw.path}: the file holds no delays in these frames, so randoms are not corrected")
    return SMOOTHED_DELAYS if counts.knows_randoms else "none"
