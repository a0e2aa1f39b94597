"""The name of `core.nuclides` that the Inveon's simulation imports from here."""

from ..core.nuclides import nuclide_with as nuclide_with
