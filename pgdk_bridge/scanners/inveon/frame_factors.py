"""Which decay and dead-time corrections a file needs, by its header and the options."""

import numpy as np

from ...core.errors import warn
from ...core.files import about
from ...corrections.dead_time import check_dead_time_factors
from .assumptions import Assumptions
from .list_mode import ListModeFile
from .options import InveonOptions
from .sinogram import SinogramFile


def is_decay_corrected(file: ListModeFile | SinogramFile, assume: Assumptions, *, header_says_so: bool) -> bool:
    """Whether the counts are already corrected for decay to the start of the scan."""
    if assume.decay_applied is not None:
        return assume.decay_applied
    if header_says_so:
        _warn_if_raw(file, "decay_correction", "decay_applied")
    return header_says_so


def dead_time_of_headers(
    file: ListModeFile | SinogramFile, options: InveonOptions, header_says_applied: bool, assumed_applied: bool | None
) -> tuple[str | None, np.ndarray | float]:
    """The note on dead time, if the frame headers decide it, and each frame's live share by them."""
    header = file.header
    is_applied = header_says_applied if assumed_applied is None else assumed_applied
    if options.dead_time is not None and is_applied:
        raise header.error("dead time is already corrected in these data; leave out --dead-time")
    if options.dead_time is not None or isinstance(file, ListModeFile):
        return None, 1.0
    factors = np.array([stored.block.number("deadtime_correction", 0.0) for stored in file.main_blocks])
    if is_applied:
        if assumed_applied is None and (factors > 1).any():
            _warn_if_raw(file, "deadtime_correction", "dead_time_applied")
        return "already in the data", 1.0
    if (factors == 0).any():
        warn(f"{header.path}: frames lack deadtime_correction, so dead time is not corrected; give --dead-time TABLE")
        return "none", 1.0
    with about(f"{header.path}: deadtime_correction"):
        check_dead_time_factors(factors)
    return "from the frame headers", 1 / factors


def _warn_if_raw(file: ListModeFile | SinogramFile, correction: str, assumption: str) -> None:
    """Corrected counts would be neither whole nor unscaled, so a header that calls such bins corrected may be wrong."""
    header = file.header
    has_whole_counts = isinstance(file, SinogramFile) and header.data_type(unsigned_bytes=False).kind == "i"
    if has_whole_counts and all(block.number("scale_factor", 1) == 1 for block in header.frame_blocks):
        warn(
            f"{header.path}: {correction}_applied is set and is obeyed, but the bins are unscaled whole counts; "
            f"if they are raw, --assume {assumption}=false"
        )
