"""What a reader, a scanner, a method, a kinetic model or a projector library of another package is written with."""

from .core.acquisition import Acquisition
from .core.options import Options, option
from .io.image import DynamicImage
from .io.options import RawDataOptions, ScanOptions
from .kinetics.model import FitProblem, InputKind, KineticModel, LinePlot, Map, ModelInput, PreparedFit
from .operators.frame_by_frame import FrameByFrame
from .operators.providers.interface import Lines, Provider, Unavailable
from .readers.list_mode import list_mode_reader
from .recon.methods.contract import BuildCost, KernelJob, MethodOptions, NeighbourOptions
from .scanners.pairs.list_mode import EventBlock, ListMode

__all__ = [
    "Acquisition",
    "BuildCost",
    "DynamicImage",
    "EventBlock",
    "FitProblem",
    "FrameByFrame",
    "InputKind",
    "KernelJob",
    "KineticModel",
    "LinePlot",
    "Lines",
    "ListMode",
    "Map",
    "MethodOptions",
    "ModelInput",
    "NeighbourOptions",
    "Options",
    "PreparedFit",
    "Provider",
    "RawDataOptions",
    "ScanOptions",
    "Unavailable",
    "list_mode_reader",
    "option",
]
