"""A ring scanner of flat crystal blocks, and which crystals each bin of its sinogram joins."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...core.errors import InputError

MAX_CRYSTALS = 1 << 17  # list mode has 17 bits for a crystal
MAX_PER_RING = 2048
MAX_RINGS = 512
MAX_BINS = (1 << 32) - 1  # a bin's number is a uint32


@dataclass(frozen=True, kw_only=True)
class BlockScanner:
    """A ring scanner of flat crystal blocks, in the axes of its images: x across, y down, z along the rings.

    Attributes
    ----------
    blocks_around, blocks_along
        The number of blocks around the ring and along the axis.
    crystals_around, crystals_along
        The number of crystals of one block in each direction.
    pitch_around, pitch_along
        The distance between the centres of neighbouring crystals, in mm.
    radius
        The distance from the axis to the crystals' faces, in mm.
    depth
        How far behind the faces the LORs end, in mm.
    rotation
        The angle of block 0's centre from the top toward +x, in degrees. Positions around the ring run on that way.
    axial_gap
        The extra space between blocks along the axis, in mm.
    """

    blocks_around: int
    crystals_around: int
    blocks_along: int
    crystals_along: int
    pitch_around: float
    pitch_along: float
    radius: float
    depth: float
    rotation: float
    axial_gap: float = 0.0

    def __post_init__(self) -> None:
        if self.per_ring % 2 or not 8 <= self.per_ring <= MAX_PER_RING or self.blocks_around < 4:
            raise InputError(
                f"a ring needs 4 or more blocks and an even number of 8 to {MAX_PER_RING} crystals, "
                f"found {self.blocks_around} blocks of {self.crystals_around}"
            )
        if self.n_rings > MAX_RINGS or self.n_rings * self.per_ring > MAX_CRYSTALS:
            raise InputError(f"{self.n_rings} rings of {self.per_ring} crystals are more than any such scanner has")
        side = 2 * (self.radius + self.depth) * np.tan(np.pi / self.blocks_around)
        if not 0.5 < self.crystals_around * self.pitch_around / side < 1.1:
            raise InputError(
                f"{self.blocks_around} blocks of {self.crystals_around} crystals of pitch {self.pitch_around:g} mm "
                f"do not form a ring of radius {self.radius:g} mm; the header gives both in cm"
            )

    @property
    def per_ring(self) -> int:
        """The number of crystals in one ring."""
        return self.blocks_around * self.crystals_around

    @property
    def n_rings(self) -> int:
        return self.blocks_along * self.crystals_along

    @cached_property
    def normals(self) -> np.ndarray:
        """The outward normal (x, y) of the block at each position around the ring."""
        block = np.arange(self.per_ring) // self.crystals_around
        angle = np.radians(self.rotation) + 2 * np.pi * block / self.blocks_around
        return np.stack([np.sin(angle), -np.cos(angle)], -1)

    @cached_property
    def positions(self) -> np.ndarray:
        """(x, y) in mm of each position around the ring, of shape (positions, 2)."""
        across = (np.arange(self.per_ring) % self.crystals_around - (self.crystals_around - 1) / 2) * self.pitch_around
        tangents = self.normals[:, ::-1] * [-1, 1]
        return (self.radius + self.depth) * self.normals + across[:, None] * tangents

    @cached_property
    def has_crystal(self) -> np.ndarray:
        """Whether each position around the ring holds a crystal, and not a gap."""
        return np.ones(self.per_ring, bool)

    @cached_property
    def ring_z(self) -> np.ndarray:
        """z in mm of each ring, with 0 in the middle of the scanner."""
        ring = np.arange(self.n_rings)
        z = ring * self.pitch_along + ring // self.crystals_along * self.axial_gap
        return z - z[-1] / 2


@dataclass(frozen=True, kw_only=True)
class CurvedScanner(BlockScanner):
    """A scanner whose positions lie evenly on a circle, the first of each block being the gap before it.

    `crystals_around` counts that gap, and `rotation` is the angle of position 0.
    """

    @cached_property
    def normals(self) -> np.ndarray:
        angle = np.radians(self.rotation) + 2 * np.pi * np.arange(self.per_ring) / self.per_ring
        return np.stack([np.sin(angle), -np.cos(angle)], -1)

    @cached_property
    def positions(self) -> np.ndarray:
        return (self.radius + self.depth) * self.normals

    @cached_property
    def has_crystal(self) -> np.ndarray:
        return np.arange(self.per_ring) % self.crystals_around > 0


@dataclass(frozen=True, kw_only=True)
class Layout:
    """The bins of a sinogram: planes by lines, a line being view x `n_radial` + radial bin.

    A line joins a position A to a position B. A plane sums the ring pairs of one ring(A) + ring(B) whose difference
    ring(B) - ring(A) falls in one segment. Segments come in the order 0, +1, -1, +2, ...

    Attributes
    ----------
    n_radial
        The number of radial bins in a view.
    span
        The number of ring differences in a segment.
    ring_difference
        The largest ring difference.
    last_length
        The number of planes in each outermost segment, where a file has its own count.
    negative_first
        Whether the segments come in the order 0, -1, +1, -2, ... instead.
    crystal_offset
        The position around the ring at which view 0 starts.
    arc_bin_size
        The distance in mm between radial bins, if they were made equally wide (arc correction).
    one_tilt
        Whether all planes of a segment have the tilt of its middle ring difference, as in STIR. The planes at its ends
        lack the larger differences and are really less tilted; at span 11, allowing for that makes projection five
        times slower.
    """

    scanner: BlockScanner
    n_radial: int
    span: int
    ring_difference: int
    last_length: int | None = None
    negative_first: bool = False
    crystal_offset: int = 0
    arc_bin_size: float | None = None
    one_tilt: bool = False

    def __post_init__(self) -> None:
        if self.span % 2 == 0 or self.span < 1:
            raise InputError(f"span must be odd, found {self.span}")
        if not 0 <= self.ring_difference < self.scanner.n_rings:
            raise InputError(f"ring_difference must be 0 to {self.scanner.n_rings - 1}, found {self.ring_difference}")
        if self.n_radial % 2 or not 2 <= self.n_radial <= self.scanner.per_ring - 2 * self.scanner.crystals_around:
            raise InputError(
                f"{self.n_radial} radial bins do not fit a ring of {self.scanner.per_ring} crystals; "
                "their number is even, and smaller by two blocks or more"
            )
        if self.n_planes * self.n_lines > MAX_BINS:
            raise InputError(f"a sinogram of {self.n_planes} planes of {self.n_lines} bins is too large")

    def with_span(self, span: int | None, ring_difference: int | None = None) -> "Layout":
        """The same lines in other planes. No span means single-slice rebinning."""
        limit = self.ring_difference if ring_difference is None else ring_difference
        if span is None:
            span = max(2 * limit + 1, 3)
        return replace(self, span=span, ring_difference=limit, last_length=None, negative_first=False)

    def numbers(self) -> list[float]:
        """The numbers that define the scanner and the bins, with 0 for None. Stored calibrations hold their hash."""
        scanner = self.scanner
        return [
            *(scanner.blocks_around, scanner.crystals_around, scanner.blocks_along, scanner.crystals_along),
            *(scanner.pitch_around, scanner.pitch_along, scanner.radius, scanner.depth),
            *(scanner.rotation, scanner.axial_gap, self.n_radial, self.span, self.ring_difference),
            *(self.last_length or 0, self.negative_first, self.crystal_offset, self.arc_bin_size or 0),
        ]

    def __str__(self) -> str:
        planes = f"span {self.span}" if self.is_3d else "2D"
        return f"{self.n_radial} x {self.n_views} bins, {planes}, ring difference {self.ring_difference}"

    @property
    def n_views(self) -> int:
        return self.scanner.per_ring // 2

    @property
    def n_lines(self) -> int:
        return self.n_views * self.n_radial

    @property
    def n_planes(self) -> int:
        return self.segments[-1].stop

    @property
    def is_3d(self) -> bool:
        return len(self.segments) > 1

    @cached_property
    def _segment_sums(self) -> list[range]:
        """For segments 0, 1, 2, ...: ring(A) + ring(B) of each plane."""
        half_span = self.span // 2
        largest_sum = 2 * self.scanner.n_rings - 2
        n_segments = (self.ring_difference + half_span) // self.span + 1
        least_differences = [max(segment * self.span - half_span, 0) for segment in range(n_segments)]
        step = 2 if self.span == 1 else 1  # the sums of a single ring difference are all even or all odd
        sums = [range(least, largest_sum - least + 1, step) for least in least_differences]
        if self.last_length not in (None, len(sums[-1])):
            sums[-1] = self._shortened(sums[-1], has_one_difference=least_differences[-1] == self.ring_difference)
        return sums

    def _shortened(self, sums: range, *, has_one_difference: bool) -> range:
        """The `last_length` planes that a file keeps of its outermost segment."""
        if has_one_difference and self.last_length == len(sums[::2]):
            return sums[::2]
        cut = len(sums) - (self.last_length or 0)
        if cut % 2 or not 0 < cut < len(sums):
            raise InputError(f"the last segment should have {len(sums)} planes, but is said to have {self.last_length}")
        return sums[cut // 2 : -cut // 2]

    @cached_property
    def _signed_segments(self) -> list[int]:
        """The segments' numbers, in the order in which they are stored."""
        sign = -1 if self.negative_first else 1
        return [0] + [side * k for k in range(1, len(self._segment_sums)) for side in (sign, -sign)]

    @cached_property
    def segments(self) -> list[slice]:
        """The planes of each segment."""
        stops = np.cumsum([len(self._segment_sums[abs(k)]) for k in self._signed_segments]).tolist()
        return [slice(start, stop) for start, stop in zip([0, *stops[:-1]], stops, strict=True)]

    @cached_property
    def ring_sum(self) -> np.ndarray:
        """ring(A) + ring(B) of each plane, which is its plane after single-slice rebinning."""
        return np.concatenate([self._segment_sums[abs(k)] for k in self._signed_segments])

    @cached_property
    def plane_of(self) -> np.ndarray:
        """The Michelogram: the plane of [ring(A), ring(B)], or -1 for a pair that is in none."""
        n_rings = self.scanner.n_rings
        plane_by_segment_and_sum = np.full((2 * n_rings + 1, 2 * n_rings), -1, np.int32)
        for number, planes in zip(self._signed_segments, self.segments, strict=True):
            plane_by_segment_and_sum[number, self.ring_sum[planes]] = np.arange(planes.start, planes.stop)
        ring_a, ring_b = np.indices((n_rings, n_rings))
        difference = ring_b - ring_a
        segment = np.sign(difference) * ((np.abs(difference) + self.span // 2) // self.span)
        plane = plane_by_segment_and_sum[segment, ring_a + ring_b]
        return np.where(np.abs(difference) <= self.ring_difference, plane, -1).astype(np.int32)

    @cached_property
    def ring_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """ring(A) and ring(B) of every pair, plane by plane."""
        a, b = np.nonzero(self.plane_of >= 0)
        order = np.argsort(self.plane_of[a, b], kind="stable")
        return a[order], b[order]

    @cached_property
    def n_pairs(self) -> np.ndarray:
        """How many ring pairs each plane sums."""
        return np.bincount(self.plane_of[self.ring_pairs], minlength=self.n_planes)

    @cached_property
    def plane_z(self) -> np.ndarray:
        """z in mm at A and at B, of shape (2, planes): the mean over a plane's ring pairs, but see `one_tilt`."""
        plane = self.plane_of[self.ring_pairs]
        z = self.scanner.ring_z
        if self.one_tilt:
            middle = np.interp(self.ring_sum / 2, np.arange(len(z)), z)
            return middle + np.outer([-0.5, 0.5], self._middle_differences() * self.scanner.pitch_along)
        means = [np.bincount(plane, z[ring], self.n_planes) / np.maximum(self.n_pairs, 1) for ring in self.ring_pairs]
        return np.where(self.n_pairs > 0, means, np.interp(self.ring_sum / 2, np.arange(len(z)), z))

    def _middle_differences(self) -> np.ndarray:
        """For each plane, the middle of the ring differences of its segment."""
        numbers = np.repeat(self._signed_segments, [planes.stop - planes.start for planes in self.segments])
        reach = np.array([[-1], [1]]) * (self.span // 2)
        return np.clip(numbers * self.span + reach, -self.ring_difference, self.ring_difference).mean(0)

    def planes_in(self, other: "Layout") -> np.ndarray:
        """For each plane, the plane of `other` that holds its middle ring pair, or -1."""
        middle = np.minimum(self.n_pairs.cumsum() - (self.n_pairs + 1) // 2, self.n_pairs.sum() - 1)
        return np.where(self.n_pairs > 0, other.plane_of[self.ring_pairs][middle], -1)

    @cached_property
    def crystals(self) -> np.ndarray:
        """The positions A and B of each line, of shape (2, lines)."""
        view, radial = np.divmod(np.arange(self.n_lines), self.n_radial)
        from_centre = radial - self.n_radial // 2
        pair = np.stack([view + self.n_views - (from_centre + 1) // 2, view + from_centre // 2])
        return ((pair + self.crystal_offset) % self.scanner.per_ring).astype(np.int32)

    @cached_property
    def ends(self) -> np.ndarray:
        """(x, y) in mm at A and at B, of shape (2, lines, 2)."""
        scanner = self.scanner
        if self.arc_bin_size is None:
            return scanner.positions[self.crystals].astype(np.float32)
        view, radial = np.divmod(np.arange(self.n_lines), self.n_radial)
        radius = scanner.radius + scanner.depth
        # Odd radial bins lie half a view back, so a view as a whole lies a quarter back.
        position = view + self.crystal_offset - (scanner.crystals_around - 1) / 2 - 0.25
        normal = np.radians(scanner.rotation) + 2 * np.pi * position / scanner.per_ring + np.pi / 2
        half = np.arccos(np.clip((radial - self.n_radial // 2) * self.arc_bin_size / radius, -0.99, 0.99))
        angle = np.stack([normal + half, normal - half])
        return (radius * np.stack([np.sin(angle), -np.cos(angle)], -1)).astype(np.float32)

    @cached_property
    def lengths(self) -> np.ndarray:
        """The length in mm of each line within a plane."""
        return np.linalg.norm(self.ends[1] - self.ends[0], axis=-1)

    @cached_property
    def field_radius(self) -> float:
        """The radius in mm of the circle that every view covers."""
        (ax, ay), (bx, by) = self.ends.transpose(0, 2, 1)
        distance = (np.abs(ax * by - ay * bx) / self.lengths).reshape(self.n_views, self.n_radial)
        return float(distance[:, [0, -1]].min())

    def keys(self, planes: np.ndarray, lines: np.ndarray) -> np.ndarray:
        """One number for each of these bins: line x planes + plane."""
        return lines * self.n_planes + planes

    def indices(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The plane and the line of the bins with these keys."""
        lines, planes = np.divmod(keys, keys.dtype.type(self.n_planes))
        return planes.astype(np.intp), lines.astype(np.intp)

    def secants(self, planes: np.ndarray, lines: np.ndarray) -> np.ndarray:
        """How much longer these bins' lines are than within a plane. The indices broadcast."""
        rise = (self.plane_z[1] - self.plane_z[0]).astype(np.float32)
        return np.sqrt(1 + (rise[planes] / self.lengths[lines]) ** 2)

    def end_points(self, planes: np.ndarray, lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The two ends in mm, each of shape (bins, 3), of the bins with these planes and lines."""
        points = np.take(self._padded_ends, lines, axis=1)
        points[..., 2] = np.take(self.plane_z.astype(np.float32), planes, axis=1)
        return points[0], points[1]

    @cached_property
    def _padded_ends(self) -> np.ndarray:
        return np.pad(self.ends, ((0, 0), (0, 0), (0, 1)))
