"""The normalisation, attenuation and scatter files of a scan, checked against it."""

from pathlib import Path

import numpy as np

from ...core.errors import InputError, warn
from ...core.files import about
from ...core.frames import Frames
from ...corrections.scatter.given import matching_frames, weights_by_counts
from ...io.image import DynamicImage
from ..common.grids import orientation_name
from ..cylindrical.corrections import Attenuation, GivenScatter, Norm
from ..cylindrical.geometry import Layout
from .files import open_file
from .geometry import DEFAULT_ORIENTATION, orientation_of, scanner_to_world
from .header import is_inveon
from .image import ImageFile
from .list_mode import ListModeFile
from .options import Assumptions, InveonOptions
from .sinogram import SinogramFile

_IN_DATA = "already in the data"
_OFFSET_KEYS = ("x_offset", "y_offset", "image_ref_shift")


class CorrectionFiles:
    """The files that the options name, checked to fit the raw `data`, whose header marks some corrections as `done`.

    `attenuation` holds the factors of an .atn file, if one is given. `notes` says how "Normalisation" is corrected, and
    "Attenuation" and "Scatter" if the scanner or these files correct them.
    """

    def __init__(
        self, data: ListModeFile | SinogramFile, options: InveonOptions, assume: Assumptions, done: dict[str, bool]
    ) -> None:
        self._data = data
        self._assume = assume
        self._layout = data.layout
        self.notes = {}
        for name, option in (("Normalisation", "norm"), ("Attenuation", "attenuation"), ("Scatter", "scatter")):
            if done[name]:
                self.notes[name] = _IN_DATA
            if done[name] and getattr(options, option) not in (None, "none"):
                raise data.header.error(
                    f"the header says that {name.lower()} is already corrected; leave out --{option}"
                )
        self.norm = self._read_norm(options.norm)
        self._is_moved = options.attenuation_transform is not None
        self._image: ImageFile | None = None
        self.attenuation: Attenuation | None = None
        if options.attenuation is not None and is_inveon(options.attenuation):
            self._open_attenuation(options.attenuation)
        path = options.scatter
        self._scatter = self._open(path, "scatter", "sinogram") if isinstance(path, Path) else None
        self._scatter_is_normalised = self._scatter is not None and self._check_scatter(self._scatter)

    def _open(self, path: Path, *kinds: str) -> SinogramFile:
        file = open_file(path, self._assume)
        if not isinstance(file, SinogramFile) or file.header.kind not in kinds:
            raise InputError(f"{path}: a file of {kinds[0]} is needed here, but its header says {file.header.kind}")
        # List mode is binned to fit its normalisation, so that one only has to be of the same scanner.
        sets_the_bins = isinstance(self._data, ListModeFile) and kinds[0] == "normalisation"
        radial_bins_differ = file.layout.n_radial != self._layout.n_radial and not sets_the_bins
        if _detector(file.layout) != _detector(self._layout) or radial_bins_differ:
            raise self._misfit(file, "crystals, radial bins and arc correction")
        if file.layout.is_3d and file.layout.ring_difference < self._layout.ring_difference and not sets_the_bins:
            raise self._misfit(file, "ring difference, or a larger one")
        return file

    def _misfit(self, file: SinogramFile, what: str) -> InputError:
        return InputError(
            f"{file.header.data_path}: this {file.header.kind} has {file.layout} on {file.layout.scanner.n_rings} "
            f"rings, but {self._data.header.data_path.name} has {self._layout} on {self._layout.scanner.n_rings}; "
            f"it needs the same {what}"
        )

    def _read_norm(self, path: Path | None) -> Norm | None:
        if path is None:
            if "Normalisation" not in self.notes:
                self.notes["Normalisation"] = "none; the blocks' geometry is modelled"
                warn("no --norm is given, so all crystals are taken to be equally efficient")
            return None
        file = self._open(path, "normalisation")
        if isinstance(self._data, ListModeFile):
            self._layout = file.layout.with_span(1)
        elif not _norm_fits_planes(file.layout, self._layout):
            raise self._misfit(file, "span")
        table = file.table(file.main_blocks[0])
        norm = Norm.of(table, divides=self._assume.norm_divides, counts_pairs=self._assume.norm_counts_pairs)
        pairs = "holds" if norm.counts_pairs else "lacks"
        self.notes["Normalisation"] = f"from a file of {file.layout}, which {pairs} the number of ring pairs per bin"
        return norm

    def _open_attenuation(self, path: Path) -> None:
        if isinstance(image := open_file(path, self._assume), ImageFile):
            self._image = image
        else:
            file = self._open(path, "attenuation")
            self.attenuation = Attenuation(file.table(file.main_blocks[0]), self._assume.attenuation_scale)
            self.notes["Attenuation"] = f"from attenuation factors of {file.layout}"

    def own_attenuation_image(self) -> DynamicImage | None:
        """The CT or mu map, placed as the scan is, if it is in the Inveon's own format."""
        if (image := self._image) is None:
            return None
        header = image.header
        if image.units == "Bq/mL":
            raise header.error("this is a PET image, but attenuation needs a CT or a mu map")
        if not self._is_moved and any(any(header.numbers(key)) for key in _OFFSET_KEYS if key in header):
            warn(
                f"{header.path}: the image is placed at the scanner's centre, without the shift in "
                f"{' or '.join(_OFFSET_KEYS)}; check the overlay, and give --attenuation-transform"
            )
        affine = scanner_to_world(header, self._assume, self._lying_as_the_scan(image)) @ image.grid.affine
        sidecar = {"Units": image.units, "KVP": header.if_readable("ct_xray_voltage")}
        return DynamicImage(image.values(), affine, sidecar=sidecar)

    def _lying_as_the_scan(self, image: ImageFile) -> str:
        """Where one of the two headers is silent, the animal lay alike in both scans."""
        pet = orientation_of(self._data.header, self._assume)
        ct = orientation_of(image.header, self._assume)
        if pet and ct and pet != ct:
            warn(
                f"{image.header.path}: the animal lay {orientation_name(ct)} here, but {orientation_name(pet)} in the "
                "PET, so this image is turned; if it lay alike in both, state how with --assume orientation=N"
            )
        return DEFAULT_ORIENTATION if pet is None else ct or pet

    def _check_scatter(self, file: SinogramFile) -> bool:
        """Check that the scatter fits the scan and the other corrections, and return whether it is normalised."""
        if file.header.data_path.samefile(self._data.header.data_path):
            raise InputError(f"{file.header.data_path}: this is the scan itself, not its scatter")
        if file.header.whole("attenuation_applied", 0) and self.notes.get("Attenuation") != _IN_DATA:
            raise file.header.error("this scatter is corrected for attenuation, but the scan's counts are not")
        normalised = self._assume.scatter_normalised
        if normalised is None:
            normalised = file.header.whole("normalization_applied", 1) != 0
        if normalised and self.norm is None and self.notes["Normalisation"] != _IN_DATA:
            raise file.header.error(
                "this scatter is normalised, and only --norm turns it back into counts; "
                "if it holds counts, --assume scatter_normalised=false"
            )
        if not normalised and not file.layout.is_3d and file.layout.ring_difference < self._layout.ring_difference:
            raise self._misfit(file, "ring difference, or a larger one")
        self.notes["Scatter"] = f"from {len(file.frames)} frame(s) of {'normalised values' if normalised else 'counts'}"
        return normalised

    def scatter_for(self, frames: Frames, times: np.ndarray, trues: np.ndarray) -> GivenScatter | None:
        """The scatter in the scan's frames, if a file was given. `trues` is the scan's running total at `times` (s)."""
        file = self._scatter
        if file is None:
            return None
        scatter_frames = file.frames
        tables = [file.table(stored) for stored in file.main_blocks]
        matches = matching_frames(frames, scatter_frames)
        if matches.any(1).all():
            return GivenScatter(tables, matches.astype(float), self._scatter_is_normalised)
        with about(file.header.path):
            weights = weights_by_counts(frames, scatter_frames, times, trues)
        self.notes["Scatter"] += ", rescaled by counts"
        warn(
            f"{file.header.data_path}: this scatter was made for other frames ({len(scatter_frames)}, not these "
            f"{len(frames)}); it is rescaled by counts, and so does not follow the tracer within its own frames"
        )
        return GivenScatter(tables, weights, self._scatter_is_normalised)


def _detector(layout: Layout) -> tuple[int, int, float | None]:
    return layout.scanner.per_ring, layout.scanner.n_rings, layout.arc_bin_size


def _norm_fits_planes(norm: Layout, sinogram: Layout) -> bool:
    """A 3D normalisation can be summed into 2D planes. Any other needs the sinogram's own planes."""
    if norm.is_3d and not sinogram.is_3d:
        return True
    return norm.span == sinogram.span and norm.ring_difference >= sinogram.ring_difference
