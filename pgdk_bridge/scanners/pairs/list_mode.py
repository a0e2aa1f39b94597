"""A scanner of another package: its geometry, events and facts as plain arrays."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...core.acquisition import Acquisition
from ...core.checks import numbers
from ...core.errors import InputError, warn
from ...core.files import about
from ...core.frames import Frames
from ...corrections.mu_map import MuMap
from ...io.options import RawDataOptions
from ...io.stored.identity import content_hash
from ..common.assumptions import CommonAssumptions
from ..common.framing import recorded_frames
from ..common.grids import scanner_to_world
from ..common.raw_data import RawData, Scanner
from ..common.resolution import resolution_of_crystals
from .counts import FramedEvents, PairCounts
from .efficiencies import Efficiencies
from .field import scanner_name, to_ring_axes, usual_grid
from .lors import CrystalPairs
from .tof import TofBins, no_tof


class EventBlock(NamedTuple):
    """Some coincidences, in any order. Each attribute has shape (n_events,).

    Attributes
    ----------
    time
        In seconds after the start of the scan.
    first, second
        The two crystals, each numbered as module x crystals per module + crystal.
    is_prompt
        False for a delayed coincidence.
    tof_bin
        The index among `ListMode.tof_edges`, for a scanner with time of flight.
    """

    time: np.ndarray
    first: np.ndarray
    second: np.ndarray
    is_prompt: np.ndarray
    tof_bin: np.ndarray | None = None


@dataclass(frozen=True, kw_only=True)
class ListMode:
    """What a scanner's file holds. Only the first three are required, and None is a fact that is not known.

    Attributes
    ----------
    crystals
        Where the LORs end, in mm, of shape (n_modules, crystals per module, 3).
    events
        The `EventBlock`s. They are gone through once, after the options are checked, so a generator suits a long file.
    duration
        The time that the events cover, in seconds from the start of the scan.
    efficiencies
        Each crystal's relative efficiency, of shape (n_modules, crystals per module). 0 is dead.
    module_pairs
        A further factor for each pair of modules: symmetric, of shape (n_modules, n_modules), and 0 for those that are
        not in coincidence. Without it, every two crystals are.
    axes
        Where x, y and z point in the subject, as one each of R or L, A or P, and S or I.
    tof_edges, tof_fwhm
        The rising edges of the TOF bins, in mm from the middle of an LOR toward its second crystal, and the FWHM in mm.
    acquisition
        The nuclide, dose and injection, with time zero at the start of the scan.
    branching_fraction
        The positrons per decay.
    energy_window, energy_resolution
        The two thresholds in keV, and the FWHM at 511 keV as a share of 511 keV. The estimate of scatter needs them.
    resolution
        The spatial FWHM near the centre, in mm, which sets the default `psf`. None derives it from the crystals.
    """

    crystals: np.ndarray
    events: Iterable[EventBlock]
    duration: float
    efficiencies: np.ndarray | None = None
    module_pairs: np.ndarray | None = None
    axes: str = "RAS"
    tof_edges: np.ndarray | None = None
    tof_fwhm: float | None = None
    acquisition: Acquisition = field(default_factory=Acquisition)
    branching_fraction: float | None = None
    energy_window: tuple[float, float] | None = None
    energy_resolution: float | None = None
    resolution: float | None = None


class ListModeData(RawData):
    """A `ListMode`, checked."""

    def __init__(self, path: Path, options: RawDataOptions, given: ListMode) -> None:
        self.path = path
        self.options = options
        self.assume = CommonAssumptions.of(options.assume)
        self._given = given
        with about(path):
            crystals = numbers("crystals", given.crystals, dtype=np.float64)
            if crystals.ndim != 3 or crystals.shape[2] != 3:
                raise InputError(
                    f"crystals needs the shape (n_modules, crystals per module, 3), found {crystals.shape}"
                )
            to_ring = to_ring_axes(crystals.reshape(-1, 3))
            centres = (crystals.reshape(-1, 3) @ to_ring[:3, :3].T + to_ring[:3, 3]).astype(np.float32)
            efficiencies = _efficiencies(given, *crystals.shape[:2])
            self._pairs = CrystalPairs(centres, efficiencies, _tof_bins(given).usable(getattr(options, "tof", None)))
            self.scanner = Scanner(
                name=scanner_name(centres, len(crystals)),
                normalisation=f"sha256 {content_hash(efficiencies.contents())[:16]}",
                field_of_view=usual_grid(centres),
                to_world=scanner_to_world(given.axes, self.assume.flip) @ np.linalg.inv(to_ring),
                energy_window=given.energy_window or (None, None),
                energy_resolution=given.energy_resolution,
                resolution=given.resolution or resolution_of_crystals(centres),
            )
        self.acquisition = replace(given.acquisition, scan_start=0, is_decay_corrected=False, decay_time=None)
        self.labels = {"TimeOfFlight": bool(self._pairs.tof.windows)}
        self.branching_fraction = given.branching_fraction
        self.corrections = {"Normalisation": "none" if given.efficiencies is None else "the reader's efficiencies"}
        if given.efficiencies is None:
            warn(f"{path}: its reader gives no efficiencies, so all crystals are taken to be equally efficient")

    def frames(self) -> Frames:
        return recorded_frames(self.path, self.asked_frames, first=0, last=self._given.duration, tick=0)

    def counts(self, frames: Frames, mu_map: MuMap | None) -> PairCounts:
        with about(self.path):
            use_delays = self.options.randoms is not False
            return PairCounts(self.path, frames, self._pairs, self._framed(frames), use_delays=use_delays)

    def _framed(self, frames: Frames) -> Iterator[FramedEvents]:
        pairs = self._pairs
        for block in self._given.events:
            time = _within("time", block.time, self._given.duration, np.float64)
            first, second = (_within("crystal", each, len(pairs.centres) - 1, np.int64) for each in block[1:3])
            is_prompt = np.asarray(block.is_prompt, bool)
            tof_bin = np.zeros(len(time), np.int64)
            if pairs.tof.windows:
                if block.tof_bin is None:
                    raise InputError("a scanner with tof_edges needs each event's tof_bin")
                tof_bin[is_prompt] = _within("tof_bin", block.tof_bin[is_prompt], len(pairs.tof) - 1, np.int64)
            frame = np.searchsorted(frames.start, time, side="right") - 1
            kept = (frame >= 0) & (time < frames.end[frame])
            alive = (pairs.efficiencies(first, second) > 0).astype(np.float32)
            yield FramedEvents(*(column[kept] for column in (frame, first, second, tof_bin, is_prompt, alive)))


def _efficiencies(given: ListMode, n_modules: int, per_module: int) -> Efficiencies:
    def checked(name: str, values: Any, shape: tuple[int, int]) -> np.ndarray:
        array = numbers(name, np.ones(shape) if values is None else values, non_negative=True)
        if array.shape != shape:
            raise InputError(f"{name} needs the shape {shape}, found {array.shape}")
        return array

    of_crystals = checked("efficiencies", given.efficiencies, (n_modules, per_module)).ravel()
    of_pairs = None if given.module_pairs is None else checked("module_pairs", given.module_pairs, (n_modules,) * 2)
    if of_pairs is not None and not np.allclose(of_pairs, of_pairs.T):
        raise InputError("module_pairs must be symmetric")
    return Efficiencies(np.arange(n_modules).repeat(per_module), np.zeros(len(of_crystals), int), of_crystals, of_pairs)


def _tof_bins(given: ListMode) -> TofBins:
    if given.tof_edges is None:
        return TofBins(1, no_tof)
    edges, fwhm = numbers("tof_edges", given.tof_edges, dtype=np.float64), given.tof_fwhm or 0.0
    if edges.ndim != 1 or len(edges) < 3 or (np.diff(edges) <= 0).any() or fwhm <= 0:
        raise InputError("time of flight needs three or more rising tof_edges, and a positive tof_fwhm")
    return TofBins(1, lambda _a, _b: (edges, fwhm))


def _within(name: str, values: Any, most: float, dtype: Any) -> np.ndarray:
    array = np.asarray(values, dtype)
    if len(array) and not 0 <= array.min() <= array.max() <= most:
        raise InputError(f"an event's {name} must lie from 0 to {most:g}, found {array.min():g} to {array.max():g}")
    return array
