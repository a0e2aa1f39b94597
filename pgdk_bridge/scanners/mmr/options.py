"""The options of reading mMR list mode, and what is assumed about its files."""

from typing import Literal

from pydantic import Field, field_validator

from ...core.options import option
from ...io.options import RingScannerOptions
from ..common.assumptions import CommonAssumptions

USUAL_SPAN = 11


class MmrOptions(RingScannerOptions):
    """The corrections of every scanner, and the binning."""

    span: int | None = option("mMR: ring differences summed in a plane: 11 as by the vendor (default), or 1.", "N")

    @field_validator("span")
    @classmethod
    def _is_known(cls, span: int | None) -> int | None:
        if span not in (None, 1, USUAL_SPAN):
            raise ValueError(f"it must be 1 or {USUAL_SPAN}")
        return span


class MmrAssumptions(CommonAssumptions):
    """The values of the option `assume`; docs/mmr.md explains each."""

    orientation: Literal["HFS", "HFP", "HFDR", "HFDL", "FFS", "FFP", "FFDR", "FFDL"] | None = None
    bed_position: float | None = Field(None, ge=-1e4, le=1e4)
    rotation: float = Field(0.0, ge=-360, le=360)
    depth_of_interaction: float = Field(7.0, ge=0, le=50)
    first_tag_time: float | None = Field(None, ge=-1e6, le=1e6)
