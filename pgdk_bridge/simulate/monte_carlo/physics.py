"""The settings of a simulated scan that are neither the phantom's nor the scanner's dimensions."""

from dataclasses import dataclass

from ...core.errors import InputError

_LOWEST_KEV = 100  # below this, photoelectric absorption in tissue matters, and it is not traced
_HIGHEST_KEV = 1000


@dataclass(frozen=True, kw_only=True)
class Physics:
    """What happens between a decay and its count.

    `scatter` is None for as many scattered counts as the phantom gives. A number scales them to that share of the trues
    of the whole scan, unless the phantom does not attenuate.
    """

    half_life: float = 6586.2  # s
    blur: float = 1.0  # the FWHM in mm of positron range and all else that displaces a LOR
    scatter: float | None = None
    randoms: float = 0.1  # as a share of the trues, in the frame with the highest count rate
    dead_time: float = 0.1  # the lost counts, likewise
    energy_window: tuple[float, float] = (350, 650)  # keV
    energy_resolution: float = 0.146  # FWHM / 511 keV at that energy; the FWHM grows with the root of the energy
    timing_resolution: float | None = None  # the FWHM in ps of the difference in arrival; None without time of flight
    largest_time_difference: float = 1400  # with time of flight, half of the coincidence window in ps

    def __post_init__(self) -> None:
        low, high = self.energy_window
        if not _LOWEST_KEV <= low < 511 < high <= _HIGHEST_KEV:
            raise InputError(
                f"the energy window must hold 511 keV and lie between {_LOWEST_KEV} and {_HIGHEST_KEV} keV, "
                f"found {low:g} to {high:g}"
            )
        if not 0 <= self.energy_resolution < 1:
            raise InputError(f"energy_resolution is a share of 511 keV, such as 0.146, found {self.energy_resolution}")
