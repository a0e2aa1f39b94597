"""What a file holds, for `pgdk info`, without the names of people or animals."""

from pathlib import Path
from typing import Any

from ...core.frames import Frames
from ..common.raw_data import info_facts
from .facts import corrections_in_data, scan_facts
from .files import open_file
from .image import ImageFile
from .list_mode import ListModeFile
from .options import Assumptions, InveonOptions
from .sinogram import SinogramFile


def summarise(path: Path, options: InveonOptions) -> tuple[dict[str, Any], Frames | None]:
    """The facts of a file, with None for those that it lacks, and its frames if it has any."""
    assume = Assumptions.of(options.assume)
    file = open_file(path, assume)
    header = file.header
    is_untimed = isinstance(file, SinogramFile) and not file.has_timing
    frames = None if isinstance(file, ListModeFile) or is_untimed else file.frames
    acquisition, labels = scan_facts(header, assume, frames)
    facts: dict[str, Any] = {"format": "Inveon", "kind": header.kind, "bytes": header.data_size()}
    facts |= info_facts(acquisition, labels) | {"orientation": labels["SubjectOrientation"]}
    if isinstance(file, ListModeFile):
        return facts | _list_mode_facts(file), None
    facts["data_type"] = header.data_type(unsigned_bytes=assume.unsigned_bytes).name
    facts["corrected_for"] = [name for name, is_done in corrections_in_data(header).items() if is_done]
    return facts | (_image_facts(file) if isinstance(file, ImageFile) else _sinogram_facts(file)), frames


def _list_mode_facts(file: ListModeFile) -> dict[str, Any]:
    totals = file.totals
    return {
        "rings": file.scanner.n_rings,
        "crystals_per_ring": file.scanner.per_ring,
        "packets": file.n_packets,
        "prompts": totals.prompts,
        "delays": totals.delays,
        "duration_s": totals.duration,
    }


def _image_facts(file: ImageFile) -> dict[str, Any]:
    return {
        "kind": "CT image" if file.header.is_ct else file.header.kind,
        "units": file.units,
        "shape": list(file.grid.shape),
        "voxel_size_mm": list(file.grid.voxel_size),
    }


def _sinogram_facts(file: SinogramFile) -> dict[str, Any]:
    layout = file.layout
    return {
        "rings": layout.scanner.n_rings,
        "crystals_per_ring": layout.scanner.per_ring,
        "radial_bins": layout.n_radial,
        "views": layout.n_views,
        "planes": layout.n_planes,
        "span": layout.span if layout.is_3d else None,
        "ring_difference": layout.ring_difference,
        "data_order": "view mode" if file.view_mode else "sinogram mode",
        "content": sorted(file.contents[0]) if file.header.kind == "sinogram" else None,
    }
