"""The options of reading PETSIRD, and what is assumed where the format is silent."""

from pydantic import Field, NonNegativeFloat

from ...core.options import option
from ...io.options import RawDataOptions
from ..common.assumptions import CommonAssumptions


class PetsirdOptions(RawDataOptions):
    """Those of all raw data, and the choice of events."""

    tof: bool | None = option("PETSIRD: use the time of flight. Default: yes, if the file has it.")
    energy_range: tuple[NonNegativeFloat, NonNegativeFloat] | None = option(
        "PETSIRD: use only the energy bins that lie within these keV. Default: all.", "LOW HIGH"
    )


class PetsirdAssumptions(CommonAssumptions):
    """The values of the option `assume`; docs/petsird.md explains each."""

    axes: str | None = None
    from_stir: bool | None = None
    depth_shift: float = Field(0.0, ge=-50, le=50)
    tof_reversed: bool = False
    tof_fwhm: float | None = Field(None, ge=0.1, le=10_000)
    alignment: bool = True
    alive_fractions: bool = True
