"""The names of `core.nuclides` that the readers of raw data import from here."""

from ..core.nuclides import HALF_LIVES, choose_half_life, nuclide_name, nuclide_with, same_half_life

__all__ = ["HALF_LIVES", "choose_half_life", "nuclide_name", "nuclide_with", "same_half_life"]
