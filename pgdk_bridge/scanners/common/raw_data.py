"""What a scanner's reader gives to `assemble_scan`: geometry, efficiencies, facts and events."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ...core.acquisition import Acquisition
from ...core.frames import Frames
from ...core.grid import Grid
from ...corrections.mu_map import MuMap
from ...corrections.scatter.coincidences import Coincidences
from ...corrections.scatter.rates import ScatterRates
from ...io.image import DynamicImage
from ...io.options import RawDataOptions
from ...io.tables.timing import read_timing
from ...scans.scan import Scan, ScanFacts
from .assumptions import CommonAssumptions
from .crop import AxialView
from .grids import chosen_grid, placed


@dataclass(frozen=True, kw_only=True)
class Scanner:
    """A scanner as it was set up for one scan. None is a fact that is not known.

    Attributes
    ----------
    name, normalisation
        What a calibration is valid for. The second holds the `content_hash` of the efficiencies.
    former_names
        What the calibrations of earlier releases call that normalisation.
    field_of_view
        The usual image grid, in the scanner's axes.
    to_world
        The matrix of shape (4, 4) from those axes to NIfTI's, in mm.
    energy_window, energy_resolution
        The lower and the upper threshold in keV, and the FWHM at 511 keV as a share of 511 keV.
    resolution
        The spatial FWHM near the centre, in mm, which sets the default `psf`.
    """

    name: str
    normalisation: str
    former_names: Iterable[str] = ()
    field_of_view: Grid
    to_world: np.ndarray
    energy_window: tuple[float | None, float | None]
    energy_resolution: float | None
    resolution: float | None

    @property
    def placed_field(self) -> Grid:
        """The field of view, with its affine in the patient."""
        return placed(self.field_of_view, self.to_world)


@dataclass(frozen=True)
class ScanModel:
    """What the assembly adds to the counts. `exposure` is duration x `frame_factors`, in s, of shape (n_frames,)."""

    grid: Grid
    frame_factors: np.ndarray
    exposure: np.ndarray
    scatter: ScatterRates | None
    facts: ScanFacts


class Counts(Coincidences):
    """The prompts and delays of every frame, on disk: `BinCounts` in a sinogram's bins, or `PairCounts` by crystals.

    `gain` is the factor on each frame's expected trues that the file itself gives, as for dead time.
    """

    gain: np.ndarray | float

    @abstractmethod
    def along_axis(self, field_of_view: Grid) -> AxialView | None:
        """The counts as the crop needs them, or None if they are too few."""

    @abstractmethod
    def scan(self, model: ScanModel) -> Scan:
        """The kind of scan that reconstructs these counts fastest. They move into it, so this works once."""


class RawData(ABC):
    """An opened file. Making one checks the headers and the reader's own correction files.

    Attributes
    ----------
    path
        The file that messages name.
    options, assume
        The user's options, and what is assumed about the file.
    scanner
        The geometry and the efficiencies.
    acquisition
        The header's facts. Time zero is the start of the scan, and the decay state is that of the counts.
    labels
        Further keys for the sidecar, such as "Manufacturer".
    branching_fraction
        The positrons per decay, if the header states them.
    corrections
        How the reader itself corrects "Normalisation" and, if it does, "Attenuation", "Scatter", "DeadTime" and
        "Randoms", in words. `counts` may add to it. The assembly makes those that are missing.
    mode
        "list mode", or "sinogram" for counts that are stored in frames.
    """

    path: Path
    options: RawDataOptions
    assume: CommonAssumptions
    scanner: Scanner
    acquisition: Acquisition
    labels: dict[str, Any]
    branching_fraction: float | None = None
    corrections: dict[str, str]
    mode = "list mode"
    half_life_key = "the half-life"  # what messages call it

    @cached_property
    def asked_frames(self) -> Frames | None:
        """The frames of the options, if they give any."""
        return None if self.options.frames is None else read_timing(self.options.frames, from_scan_start=True)

    @abstractmethod
    def frames(self) -> Frames:
        """The frames to read: those asked for, cut to the time that the file covers, or else the stored ones."""

    @abstractmethod
    def counts(self, frames: Frames, mu_map: MuMap | None) -> Counts:
        """Read the events into these `frames`."""

    def grid(self) -> Grid:
        """The image grid before the crop. It is asked for before `frames`, to check the options, and after it."""
        return chosen_grid(self.scanner.field_of_view, self.options, self.scanner.to_world)

    def attenuation_image(self, path: Path, read_image: Callable[[Path], DynamicImage]) -> DynamicImage:
        """The CT or mu map at `path`, with its affine in the scan's NIfTI coordinates."""
        return read_image(path)


def info_facts(acquisition: Acquisition, labels: Mapping[str, Any]) -> dict[str, Any]:
    """The scanner and the tracer, as `pgdk info` names them."""
    return {
        "model": labels.get("ManufacturersModelName"),
        "tracer": labels.get("TracerName"),
        "isotope": acquisition.nuclide,
        "dose_mbq": acquisition.to_bids().get("InjectedRadioactivity"),
        "injection_s": acquisition.injection_time,
        "half_life_s": acquisition.half_life or acquisition.likely_half_life,
    }
