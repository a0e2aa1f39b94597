"""The name of `core.units` that the reader of curves imports from here."""

from ...core.units import unit_name as unit_name
