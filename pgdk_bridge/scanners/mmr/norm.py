"""The vendor's normalisation file (.n), which holds the components of each bin's efficiency."""

from copy import copy
from math import prod
from pathlib import Path

import numpy as np

from ...core.errors import InputError, warn
from ...core.files import about
from ...io.images.interfile import moment_of
from ...io.images.interfile_header import InterfileHeader
from ...io.stored.identity import content_hash
from ..cylindrical.geometry import Layout
from ..cylindrical.randoms import RingPairs
from .export import Stretch
from .geometry import POSITIONS_PER_BLOCK
from .header import NORMALISATION, energy_window, header_and_data
from .options import USUAL_SPAN

_VALUE_BYTES = 4
_LARGEST_FACTOR = 1e3
_MOST_DAYS_APART = 30


class ComponentNorm:
    """The efficiency of a crystal pair: geometry x interference x the two crystals' efficiencies / axial factor.

    `components` are these four as in the file, and `digest` is their hash. `dead_time_constants` are each ring's
    paralysing and non-paralysing one, of shape (2, rings). The second axial factors are not used. `path` names the data
    file, which is enough, or its header, which is compared with that of the `scan`. `addresses` is the scan's sinogram
    of span 1.
    """

    def __init__(self, path: Path, addresses: Layout, scan: InterfileHeader) -> None:
        scanner = addresses.scanner
        self._axial_layout = addresses.with_span(USUAL_SPAN)
        shapes = {
            "geometric effects": (2 * scanner.n_rings - 1, addresses.n_radial),
            "crystal interference": (addresses.n_radial, POSITIONS_PER_BLOCK),
            "crystal efficiencies": (scanner.n_rings, scanner.per_ring),
            "axial effects": (self._axial_layout.n_planes,),
            "dead time": (2 * scanner.n_rings + POSITIONS_PER_BLOCK,),
            "additional axial effects": (self._axial_layout.n_planes,),
        }
        *self.components, dead_time = _read_components(path, shapes, scan)
        self.dead_time_constants = dead_time[: 2 * scanner.n_rings].reshape(2, -1).astype(np.float64)
        self.digest = content_hash(self.components)
        geometry, interference, crystals, axial = self.components
        self._geometry = geometry
        # The file puts each block's gap last, and list mode puts it first.
        self._crystals = np.roll(crystals, 1, axis=1) * scanner.has_crystal
        self._axial = 1 / np.where(axial > 0, axial, np.float32(np.inf))
        view, self._radial = np.divmod(np.arange(addresses.n_lines), addresses.n_radial)
        self._interference = interference[self._radial, view % POSITIONS_PER_BLOCK]

    def times(self, of_crystals: np.ndarray) -> "ComponentNorm":
        """This normalisation with a further factor on each crystal, of shape (rings, positions)."""
        scaled = copy(self)
        scaled._crystals = self._crystals * of_crystals
        scaled.digest = content_hash([self.digest, of_crystals])
        return scaled

    def efficiency(self, layout: Layout, planes: np.ndarray, lines: np.ndarray | None) -> np.ndarray:
        """The efficiency of bins of `layout`, summed over their ring pairs. The shapes are those of `Corrections`."""
        axial = self._axial[layout.planes_in(self._axial_layout)]
        if lines is not None:
            crystals = RingPairs(layout, rings_are_known=True).products(self._crystals, planes, lines)
            geometry = self._geometry[layout.ring_sum[planes], self._radial[lines]]
            return crystals * geometry * self._interference[lines] * axial[planes]
        at_a, at_b = (self._crystals[:, positions] for positions in layout.crystals)
        efficiency = np.zeros((planes.size, layout.n_lines), np.float32)
        for row, plane in zip(efficiency, planes.ravel(), strict=True):
            for ring_a, ring_b in np.argwhere(layout.plane_of == plane):
                row += at_a[ring_a] * at_b[ring_b]
            row *= self._interference * np.tile(self._geometry[layout.ring_sum[plane]] * axial[plane], layout.n_views)
        return efficiency


def _read_components(path: Path, shapes: dict[str, tuple[int, ...]], scan: InterfileHeader) -> list[np.ndarray]:
    """The first five components of a file that holds float32 values of these shapes, one after the other."""
    sizes = [prod(shape) for shape in shapes.values()]
    starts = np.cumsum([0, *sizes]).tolist()
    found = header_and_data(path, ".n")
    # Beside X.n and X.l, X.hdr is the scan's.
    if found and not (path.suffix.lower() == ".n" and found[0].path.samefile(scan.path)):
        header, find_data = found
        with about(header.path):
            _check_header(header, [_VALUE_BYTES * start for start in starts[:5]])
            data = find_data()
            _compare_with_scan(header, scan)
    else:
        data = Stretch.whole(path)
    path, offset, size = data
    if size != _VALUE_BYTES * starts[-1]:
        raise InputError(
            f"{path}: a normalisation of this scanner has {_VALUE_BYTES * starts[-1]} bytes, but this file has {size}; "
            "give the .n file of the scanner's components, not a sinogram"
        )
    values = np.fromfile(path, "<f4", starts[-1], offset=offset)
    components = []
    for name, start, size in zip(list(shapes)[:4], starts, sizes, strict=False):
        component = values[start : start + size].reshape(shapes[name])
        is_in_range = ((component >= 0) & (component < _LARGEST_FACTOR)).all()
        if not is_in_range or np.median(component) < 1 / _LARGEST_FACTOR:
            raise InputError(f"{path}: its {name} are not factors near 1, so this is no normalisation, or is damaged")
        components.append(np.where(component < _LARGEST_FACTOR**-2, np.float32(0), component))
    return [*components, values[starts[4] : starts[5]]]


def _check_header(header: InterfileHeader, offsets: list[int]) -> None:
    if header.word("PET data type") not in ("", *NORMALISATION):
        raise InputError("a normalisation is needed here, but 'PET data type' says that this is none")
    if header.word("image data byte order") not in ("", "littleendian"):
        raise InputError("only a little-endian normalisation can be read")
    for number, offset in enumerate(offsets, 1):
        key = f"data offset in bytes [{number}]"
        if (stated := header.count(key, default=offset)) != offset:
            raise InputError(f"{key!r} is {stated}, but {offset} on this scanner, so this is another's normalisation")


def _compare_with_scan(header: InterfileHeader, scan: InterfileHeader) -> None:
    windows = [list(energy_window(each)) for each in (header, scan)]
    if all(map(all, windows)) and windows[0] != windows[1]:
        warn(f"{header.path}: this normalisation is for {windows[0]} keV, but the scan has the window {windows[1]}")
    made = moment_of(header, "study")
    scanned = moment_of(scan, "study")
    if made and scanned and (days := abs(scanned - made).days) > _MOST_DAYS_APART:
        warn(f"{header.path}: this normalisation and the scan are {days} days apart; prefer that of the scan's day")
