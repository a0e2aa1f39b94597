"""A simulated scan, written as the files that an Inveon lab has."""

from collections.abc import Collection, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ...core.frames import Frames
from ...core.grid import Grid
from ...core.nuclides import nuclide_with
from ...core.progress import start_task
from ...scanners.cylindrical.geometry import Layout
from ...scanners.inveon import write
from ...scanners.inveon.geometry import usual_grid
from ...scanners.inveon.list_mode import RADIAL_SHARE
from ...scanners.inveon.packets import PACKET_BYTES, TICKS_PER_SECOND
from ...scanners.inveon.sinogram import DELAYS, PROMPTS, TRUES
from ..monte_carlo.acquisition import BRANCHING_FRACTION, FrameEvents, MonteCarloScan, Stream
from ..monte_carlo.phantom import MU_WATER
from .histogram import SPAN, Histogrammer
from .scatter import SmoothScatter

# What follows the study's name in each file's name.
ENDINGS = (".lst", ".scn", "_trues.scn", "_2d.scn", "_sct.scn", ".nrm", ".atn", "_mu.img", "_ct.img", "_truth.img")
UNSCATTERED_ENDING = "_unscattered.lst"  # the same list mode without its scattered events, only if asked for
DEAD_TIME_ENDING = "_dead_time.csv"
_MOST_DYNAMIC_BINS = 1 << 27  # 3D sinograms that would be larger are written as one frame
_FIRST_TICK = (1 << 32) - 20_000  # the clock starts anywhere, and here wraps after 4 s
_VENDOR_FACTOR = 2.5e6  # stands for the vendor's calibration, which a reconstruction must ignore


def file_names(name: str, endings: Collection[str] = ENDINGS) -> list[str]:
    """Every file of a study of this name."""
    return [name + ending + header for ending in endings for header in ("", ".hdr")] + [name + DEAD_TIME_ENDING]


class StudyWriter:
    """Writes a scan as list mode, sinograms, corrections and images, whose names start with `name`."""

    def __init__(self, simulation: MonteCarloScan, folder: Path, name: str) -> None:
        scanner = simulation.scanner
        self._simulation = simulation
        self._stem = str(folder / name)
        self._frames = simulation.phantom.frames
        n_radial = 2 * round(RADIAL_SHARE * scanner.per_ring / 2)
        self._layout = Layout(scanner=scanner, n_radial=n_radial, span=SPAN, ring_difference=scanner.n_rings - 1)
        self._histogrammer = Histogrammer(simulation.detector, n_radial)
        self._events: list[FrameEvents] = []
        self._keys: dict[str, Any] = write.geometry_keys(scanner) | {
            "model": 5000,
            "modality": 0,
            "study": "simulation",
            "acquisition_mode": 3,
            "subject_orientation": 2,
            "scan_time": "Mon Jan 05 09:30:00 2026",
            "injection_time": "Mon Jan 05 09:30:00 2026",
            "injected_compound": "simulated tracer",
            "isotope": "F-18" if nuclide_with(simulation.physics.half_life) == "F18" else "Unknown",
            "isotope_half_life": float(simulation.physics.half_life),
            "isotope_branching_fraction": BRANCHING_FRACTION,
            "lld": simulation.physics.energy_window[0],
            "uld": simulation.physics.energy_window[1],
        }

    def write(self, endings: Collection[str] = ENDINGS) -> None:
        """Draw the events, and write the dead-time table and the files with these endings."""
        advance = start_task("Tracing photons", self._frames.duration.sum())
        for frame, duration in enumerate(self._frames.duration):
            self._events.append(self._simulation.events(frame))
            advance(duration)
        self._write_images(endings)
        if {".nrm", ".atn", "_sct.scn"}.intersection(endings):
            self._write_corrections(endings)
        self._write_sinograms(endings)
        if list_modes := [ending for ending in endings if ending.endswith(".lst")]:
            self._write_list_modes(list_modes)
        self._write_dead_time()

    def _write_dead_time(self) -> None:
        rows = zip(self._frames.start, self._frames.end, self._simulation.dead_time_factors, strict=True)
        lines = ["start[s],end[s],factor", *(f"{start:g},{end:g},{factor:.6f}" for start, end, factor in rows)]
        self._path(DEAD_TIME_ENDING).write_text("\n".join(lines) + "\n", encoding="utf-8")

    def _path(self, ending: str) -> Path:
        return Path(self._stem + ending)

    def _write_list_modes(self, endings: list[str]) -> None:
        with ExitStack() as stack:
            files = {ending: stack.enter_context(self._path(ending).open("wb")) for ending in endings}
            tick = 0
            for frame, events in enumerate(self._events):
                end = round(self._frames.end[frame] * TICKS_PER_SECOND)
                stream = self._simulation.stream(frame, events)
                for ending, file in files.items():
                    own_stream = stream.unscattered() if ending == UNSCATTERED_ENDING else stream
                    self._write_packets(file, own_stream, range(tick, end))
                tick = end
        for ending in endings:
            write.write_header(self._path(ending), self._keys | {"file_type": 1})

    def _write_packets(self, file: BinaryIO, stream: Stream, ticks: range) -> None:
        packets = write.coincidence_packets(stream.pairs[:, 0], stream.pairs[:, 1], stream.is_prompt)
        tick = (stream.times * TICKS_PER_SECOND).astype(np.int64)
        after_tags = np.clip(tick - ticks.start + 1, 1, len(ticks))
        tagged = np.insert(write.time_packets(_FIRST_TICK + np.arange(ticks.start, ticks.stop)), after_tags, packets)
        file.write(write.packet_bytes(tagged, file.tell() // PACKET_BYTES))

    def _groups(self, layout: Layout) -> list[np.ndarray]:
        """The frames that each frame of a sinogram file sums."""
        frames = np.arange(len(self._frames))
        if len(frames) * layout.n_planes * layout.n_lines > _MOST_DYNAMIC_BINS:
            return [frames]
        return list(frames[:, None])

    def _frame_keys(self, group: np.ndarray) -> dict[str, Any]:
        """The header's block for the sum of these frames."""
        trues = np.array([len(self._events[frame].trues) + 1e-9 for frame in group])
        start = float(self._frames.start[group[0]])
        end = float(self._frames.end[group[-1]])
        factor = float(np.average(self._simulation.dead_time_factors[group], weights=trues))
        return {"frame_start": start, "frame_duration": end - start, "deadtime_correction": factor}

    def _histogram(self, layout: Layout, group: np.ndarray, kind: str) -> np.ndarray:
        pairs = (getattr(self._events[frame], kind) for frame in group)
        bins = np.concatenate([self._histogrammer.bins(each, rebinned=not layout.is_3d) for each in pairs])
        return np.bincount(bins, minlength=layout.n_planes * layout.n_lines).astype(np.int32)

    def _counts(self, layout: Layout, *, subtracted: bool) -> Iterator[tuple[dict[str, Any], np.ndarray]]:
        for group in self._groups(layout):
            prompts, delays = (self._histogram(layout, group, kind) for kind in ("prompts", "delays"))
            keys = self._frame_keys(group) | {"prompts": f"{prompts.sum()} 0 0", "delays": f"{delays.sum()} 0 0"}
            if subtracted:
                yield keys | {"event_type": TRUES}, prompts - delays
            else:
                yield keys | {"event_type": PROMPTS}, prompts
                yield keys | {"event_type": DELAYS}, delays

    def _write_sinograms(self, endings: Collection[str]) -> None:
        rebinned = self._layout.with_span(None)
        for ending, layout in ((".scn", self._layout), ("_trues.scn", self._layout), ("_2d.scn", rebinned)):
            if ending in endings:
                # No 3D bin can hold more than the rebinned one that it is part of.
                most = max(self._histogram(rebinned, group, "prompts").max() for group in self._groups(layout))
                data_type = 2 if most < 2**15 else 3  # int16 or int32
                keys = self._keys | write.layout_keys(layout) | {"file_type": 2, "data_type": data_type}
                write.write_frames(self._path(ending), keys, self._counts(layout, subtracted=ending == "_trues.scn"))

    def _write_corrections(self, endings: Collection[str]) -> None:
        efficiency, attenuated = self._histogrammer.expectations(self._simulation.layers)
        keys = self._keys | write.layout_keys(self._layout) | {"data_type": 4}
        if ".nrm" in endings:
            own = {"file_type": 3, "calibration_factor": _VENDOR_FACTOR, "calibration_units": 2}
            write.write_frames(self._path(".nrm"), keys | own, [({}, 1 / efficiency)])
        if ".atn" in endings:
            write.write_frames(self._path(".atn"), keys | {"file_type": 4}, [({}, efficiency / attenuated)])
        if "_sct.scn" in endings:
            scatter = SmoothScatter(self._histogrammer, efficiency, self._events)
            frames = ((self._frame_keys(group), scatter.normalised(group)) for group in self._groups(self._layout))
            write.write_frames(self._path("_sct.scn"), keys | {"file_type": 9, "normalization_applied": 2}, frames)

    def _truth_grid(self) -> Grid:
        """The vendor's voxels, up to 4 mm beyond the phantom in x and y."""
        usual = usual_grid(self._layout.scanner, self._layout.n_radial)
        regions = self._simulation.phantom.regions
        reach = max(np.add(np.abs(region.centre), region.radii)[:2].max() for region in regions) + 4
        n_pixels = 2 * int(np.ceil(reach / usual.voxel_size[0]))
        return usual.resized(shape=(n_pixels, n_pixels, usual.shape[2]))

    def _write_images(self, endings: Collection[str]) -> None:
        phantom = self._simulation.phantom
        grid = self._truth_grid()
        truth = phantom.image(grid) * np.float32(self._simulation.activity)
        millilitres = np.prod(grid.voxel_size) / 1000
        self._keys |= {"dose": float(truth.sum((0, 1, 2)).max() * millilitres / 1e6), "dose_units": 2}
        if "_truth.img" in endings:
            own = {"file_type": 5, "data_type": 4, "calibration_units": 2, "calibration_factor": BRANCHING_FRACTION}
            self._write_image("_truth.img", grid, own | {"decay_correction_applied": 1}, truth, self._frames)
        # The mu map (per cm) and the CT (Hounsfield units) have voxels half as wide.
        fine = Grid(np.multiply(grid.shape, 2), np.divide(grid.voxel_size, 2))
        mu = phantom.mu_map(fine, samples=1)
        if "_mu.img" in endings:
            self._write_image("_mu.img", fine, {"file_type": 8, "data_type": 4}, 10 * mu[..., None], None)
        if "_ct.img" in endings:
            own = {"file_type": 5, "data_type": 2, "modality": 1, "acquisition_mode": 9, "calibration_units": 3}
            self._write_image("_ct.img", fine, own, np.round(1000 * (mu / MU_WATER - 1))[..., None], None)

    def _write_image(
        self, ending: str, grid: Grid, keys: dict[str, Any], data: np.ndarray, frames: Frames | None
    ) -> None:
        for axis, length, size in zip("xyz", grid.shape, grid.voxel_size, strict=True):
            keys = keys | {f"{axis}_dimension": length, f"pixel_size_{axis}": size}
        timing = zip(frames.start, frames.duration, strict=True) if frames else [(0.0, 0.0)]
        blocks = [{"frame_start": float(start), "frame_duration": float(duration)} for start, duration in timing]
        write.write_frames(
            self._path(ending), self._keys | keys | {"number_of_dimensions": 3}, zip(blocks, data.T, strict=True)
        )
