"""Sinograms (.scn) and the files laid out like them: normalisation (.nrm), attenuation (.atn) and scatter."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...core.errors import warn
from ...core.files import about
from ...core.frames import Frames
from ..cylindrical.bins import BinTable
from ..cylindrical.geometry import BlockScanner, Layout
from .geometry import scanner_of
from .header import Block, Header
from .options import Assumptions

# Values of the key event_type.
PROMPTS = 2
DELAYS = 3
TRUES = 4
EVENT_TYPES = {PROMPTS: "prompts", DELAYS: "delays", TRUES: "trues"}
# Values of the key rebinning_type.
SINGLE_SLICE = 2
FOURIER = 3
_UNCHECKED_OFFSET_MODELS = (2000, 2001)


@dataclass(frozen=True)
class Stored:
    """One block of the header, and the byte at which its data start."""

    block: Block
    offset: int


class SinogramFile:
    """A file of sinograms. Its header is checked against the data file's size at once, and the data stay on disk.

    Parameters
    ----------
    header, assume
        The Inveon's header, and what is assumed where it is silent. `load` supplies both.

    Attributes
    ----------
    layout : Layout
        The planes, views and radial bins.
    view_mode : bool
        Whether each segment is stored view by view, and not plane by plane.
    """

    def __init__(self, header: Header, assume: Assumptions) -> None:
        self.header = header
        self._assume = assume
        self._dtype = header.data_type(unsigned_bytes=assume.unsigned_bytes)
        self.layout = _layout_of(header, assume, self._dtype.itemsize)
        order = header.whole("data_order", 1) if assume.data_order is None else assume.data_order
        if order not in (0, 1):
            raise header.error(f"data_order must be 0 (view mode) or 1 (sinogram mode), found {order}")
        self.view_mode = order == 0
        frame_bytes = self.layout.n_planes * self.layout.n_lines * self._dtype.itemsize
        self._stored = [Stored(block, offset) for block, offset in header.located_blocks(frame_bytes)]

    def __repr__(self) -> str:
        return f"SinogramFile({self.header.kind}: {self.layout})"

    @property
    def has_timing(self) -> bool:
        """Whether the blocks are frames in time. A normalisation or an attenuation file has one block and no time."""
        return self.header.kind in ("sinogram", "scatter")

    @cached_property
    def contents(self) -> list[dict[str, Stored]]:
        """For each frame in order of time, its blocks by what they hold: prompts, delays or trues."""
        if not self.has_timing:
            if len(self._stored) > 1:
                raise self.header.error(f"a file of {self.header.kind} has one frame, found {len(self._stored)}")
            return [{"trues": self._stored[0]}]
        by_start: dict[float, dict[str, Stored]] = {}
        for stored in self._stored:
            block = stored.block
            code = TRUES
            if self.header.kind == "sinogram":
                code = block.whole("event_type", 0) or TRUES
            if code not in EVENT_TYPES:
                raise block.error(f"event_type must be 2 (prompts), 3 (delays) or 4 (trues), found {code}")
            frame = by_start.setdefault(block.number("frame_start"), {})
            if frame.setdefault(EVENT_TYPES[code], stored) is not stored:
                raise block.error(
                    f"frames overlap: two blocks of {EVENT_TYPES[code]} start at {block.number('frame_start'):g} s "
                    "(gates and several bed positions cannot be read)"
                )
        contents = [by_start[start] for start in sorted(by_start)]
        if any(frame.keys() != contents[0].keys() or frame.keys() == {"delays"} for frame in contents):
            raise self.header.error("by event_type, each frame must hold the same: prompts (with delays), or trues")
        return contents

    @property
    def main_blocks(self) -> list[Stored]:
        """For each frame in order of time, the block of its prompts, or else of its trues."""
        return [frame.get("prompts") or frame["trues"] for frame in self.contents]

    @cached_property
    def frames(self) -> Frames:
        """The timing, for a file that `has_timing`."""
        return self.header.timing([stored.block for stored in self.main_blocks])

    def table(self, stored: Stored) -> BinTable:
        """The bins of one block, read as they are asked for."""
        layout = self.layout
        plane_start, view_step = self._strides()
        n_bins = layout.n_planes * layout.n_lines
        values = np.memmap(self.header.data_path, self._dtype, "r", offset=stored.offset, shape=n_bins)
        scale = stored.block.positive("scale_factor", 1.0)
        return BinTable(layout, values, plane_start, view_step, scale, str(self.header.data_path))

    def _strides(self) -> tuple[np.ndarray, np.ndarray]:
        """For each plane, where in a block its first view starts, and the step to its next view, in values."""
        layout = self.layout
        plane_start = np.arange(layout.n_planes) * layout.n_lines
        view_step = np.full(layout.n_planes, layout.n_radial)
        if self.view_mode:
            runs = layout.segments
            if self._assume.signs_share_views:
                pairs = zip(runs[1::2], runs[2::2], strict=True)
                runs = runs[:1] + [slice(first.start, second.stop) for first, second in pairs]
            for run in runs:
                n_planes = run.stop - run.start
                plane_start[run] = run.start * layout.n_lines + np.arange(n_planes) * layout.n_radial
                view_step[run] = n_planes * layout.n_radial
        return plane_start, view_step

    def read(self, frame: int = 0, content: str | None = None) -> np.ndarray:
        """Read one frame.

        Parameters
        ----------
        frame
            Its index, in order of time.
        content
            "prompts", "delays" or "trues". Default: the prompts if there are any, and otherwise the only block.

        Returns
        -------
        ndarray of shape (n_planes, n_views, n_radial_bins)
            float32, with the frame's scale factor applied.
        """
        stored = self.main_blocks[frame] if content is None else self.contents[frame][content]
        layout = self.layout
        return self.table(stored).planes(np.arange(layout.n_planes)).reshape(-1, layout.n_views, layout.n_radial)


def _layout_of(header: Header, assume: Assumptions, item_size: int) -> Layout:
    """The layout that the header describes, checked against the numbers of planes that it lists."""
    scanner = scanner_of(header, assume)
    n_radial = header.count("x_dimension")
    _check_views(header, assume, scanner)
    groups = _groups(header)
    is_2d = _is_2d(header, groups, plane_bytes=item_size * n_radial * (scanner.per_ring // 2))
    if is_2d:
        span, ring_difference = _span_and_ring_difference_in_2d(header, scanner)
    else:
        span = header.count("span")
        ring_difference = header.whole("ring_difference")
    arc_bin_size = None
    if header.whole("arc_correction_applied", 0):
        arc_bin_size = 10 * header.positive("transaxial_bin_size")
    with about(header.path):
        layout = Layout(
            scanner=scanner,
            n_radial=n_radial,
            span=span,
            ring_difference=ring_difference,
            negative_first=assume.negative_segment_first,
            crystal_offset=assume.crystal_offset,
            arc_bin_size=arc_bin_size,
        )
        if not is_2d and _only_last_group_differs(groups, group_sizes(layout)):
            layout = replace(layout, last_length=groups[-1] // 2)
    _check_groups(header, layout, groups, is_2d=is_2d)
    return layout


def _check_views(header: Header, assume: Assumptions, scanner: BlockScanner) -> None:
    if header.count("y_dimension") != scanner.per_ring // 2:
        raise header.error(
            f"y_dimension is {header.count('y_dimension')}, but a ring of {scanner.per_ring} crystals has "
            f"{scanner.per_ring // 2} views; sinograms with merged views cannot be read"
        )
    offset = header.whole("intrinsic_crystal_offset", 0)
    if offset and not assume.crystal_offset and header.model in _UNCHECKED_OFFSET_MODELS:
        warn(
            f"{header.path}: intrinsic_crystal_offset is left out; "
            f"if images are turned, --assume crystal_offset={offset}"
        )


def _is_2d(header: Header, groups: list[int], *, plane_bytes: int) -> bool:
    """Whether the file holds direct planes only. Its header may still describe the 3D sinogram that they came from."""
    n_direct = header.count("z_dimension")
    n_groups = len(groups) or header.count("w_dimension", 1)
    has_room_for_direct_planes_only = header.data_size() == plane_bytes * n_direct * len(header.frame_blocks)
    if _may_be_rebinned(header):
        return has_room_for_direct_planes_only or n_groups == 1
    states_its_groups = bool(groups) or "w_dimension" in header
    return states_its_groups and n_groups == 1


def _may_be_rebinned(header: Header) -> bool:
    return header.kind == "attenuation" or header.whole("rebinning_type", 0) in (SINGLE_SLICE, FOURIER)


def _span_and_ring_difference_in_2d(header: Header, scanner: BlockScanner) -> tuple[int, int]:
    has_one_plane_per_ring = header.count("z_dimension") == scanner.n_rings
    if has_one_plane_per_ring:
        return 1, 0
    ring_difference = header.whole("ring_difference", scanner.n_rings - 1)
    if header.kind == "sinogram" and not _may_be_rebinned(header) and "span" in header:
        ring_difference = min(ring_difference, header.count("span") // 2)  # this is segment 0 alone
    return max(2 * ring_difference + 1, 3), ring_difference


def _only_last_group_differs(listed: list[int], expected: list[int]) -> bool:
    return len(listed) > 1 and listed[:-1] == expected[:-1] and listed != expected


def _check_groups(header: Header, layout: Layout, groups: list[int], *, is_2d: bool) -> None:
    n_direct = header.count("z_dimension")
    expected = group_sizes(layout)
    found = groups if groups and not is_2d else [n_direct]
    comparable = expected if groups else expected[:1]
    if found != comparable or n_direct != expected[0]:
        raise header.error(
            f"z_dimension and delta_elements give groups of {_some([n_direct, *found[1:]])} planes, but "
            f"{layout.scanner.n_rings} rings with span {layout.span} and ring_difference {layout.ring_difference} "
            f"give {_some(expected)}"
        )


def group_sizes(layout: Layout) -> list[int]:
    """The planes of segment 0, and of each pair of segments together."""
    lengths = [segment.stop - segment.start for segment in layout.segments]
    return lengths[:1] + [2 * length for length in lengths[1::2]]


def _groups(header: Header) -> list[int]:
    """The numbers of planes that delta_elements lists, as `group_sizes` counts them."""
    rows = sorted(header.rows("delta_elements"))
    if any(len(row) != 2 or row[0] != index or row[1] % 1 or row[1] < 0 for index, row in enumerate(rows)):
        raise header.error("delta_elements must list the groups 0, 1, 2, ... once each, with their number of planes")
    return [int(row[1]) for row in rows if row[1]]


def _some(sizes: list[int]) -> str:
    if len(sizes) < 5:
        return ", ".join(map(str, sizes))
    return f"{sizes[0]}, {sizes[1]}, ... {sizes[-1]} ({len(sizes)} groups)"
