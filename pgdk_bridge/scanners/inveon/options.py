"""The options of reading Inveon files, and what is assumed about them."""

from typing import Literal

from pydantic import Field

from ...core.options import option
from ...io.options import RingScannerOptions
from ..common.assumptions import CommonAssumptions


class InveonOptions(RingScannerOptions):
    """Raw data take all of these; images and corrections take only `assume`."""

    rebin: Literal["ssrb"] | None = option("Inveon: single-slice rebinning, the fast mode. Default: fully 3D.")


class Assumptions(CommonAssumptions):
    """The values of the option `assume`; docs/inveon-files.md explains each."""

    # Images
    unsigned_bytes: bool = False
    orientation: int | None = Field(None, ge=1, le=8)
    image_flip: str | None = Field(None, pattern="^(x?y?z?|none)$")
    image_decay_time: float = 0.0
    ct_needs_calibration: bool = False
    # Geometry
    rotation: float | None = None
    crystal_offset: int = Field(0, ge=-2048, le=2048)
    axial_gap: float = Field(0.0, ge=0, le=50)
    transaxial_pitch: float | None = Field(None, gt=0)
    depth_of_interaction: float | None = Field(None, ge=0)
    # Sinograms
    data_order: int | None = Field(None, ge=0, le=1)
    signs_share_views: bool = False
    negative_segment_first: bool = False
    rebinned_sums: bool | None = None
    dead_time_applied: bool | None = None
    decay_applied: bool | None = None
    # Corrections
    norm_divides: bool = False
    norm_counts_pairs: bool | None = None
    scatter_normalised: bool | None = None
    # List mode
    inveon_packets: bool = False
    first_tag_time: float = Field(0.0, ge=-1e6, le=1e6)
