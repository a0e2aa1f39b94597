"""What a kinetic model declares, and what it is given.

A model is a module with ``MODEL = KineticModel(...)``. From that, `pgdk fit` makes a command, reads the image or the
table, finds the input and the regions, and writes the maps, the tables and the picture.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from ..core.acquisition import Acquisition
from ..core.frames import Frames
from ..core.options import Options


class InputKind(Enum):
    """What a model compares the tissue with.

    `BLOOD` is whole blood. `PLASMA` is the unchanged tracer in plasma, as far as the user's data give it: a region of
    an image is always whole blood.
    """

    REFERENCE = "reference"
    BLOOD = "blood"
    PLASMA = "plasma"

    @property
    def flag(self) -> str:
        """The name of the flag that gives this input."""
        return "reference" if self is InputKind.REFERENCE else "blood"


class Map(NamedTuple):
    """The title and the unit of a parametric map. The unit "1" is a ratio's, and None is that of the curves."""

    title: str
    unit: str | None


FIT_SE = Map("Standard error of the fit", None)
FLAGS = Map(
    "Sum of 1 (not fitted), 2 (on a bound), 4 (poorly determined), 8 (clipped) and 16 (motion or attenuation)", "1"
)


@dataclass(frozen=True, kw_only=True)
class ModelInput:
    """The curve of a reference region or of blood, in the unit and on the clock of the tissue's curves.

    Attributes
    ----------
    times : ndarray, shape (n,)
        Seconds from the injection: the times of the samples, or else the mid-times of the frames.
    values : ndarray, shape (n,)
        Activity, corrected for decay.
    is_sampled : bool
        True for samples from a blood file. False for a region or a column, whose values are means over the frames.
    """

    times: np.ndarray
    values: np.ndarray
    is_sampled: bool

    def at_mid_times(self, frames: Frames) -> np.ndarray:
        """The activity in the middle of each frame, of shape (n_frames,)."""
        return np.interp(frames.mid, self.times, self.values)


class Voxels(NamedTuple):
    """Where the curves lie: their `indices` (n_curves, 3) in the image, and a voxel's `size` (3,) in mm."""

    indices: np.ndarray
    size: np.ndarray


@dataclass(frozen=True, kw_only=True)
class FitProblem:
    """The data of one fit.

    Attributes
    ----------
    curves : ndarray, shape (n_curves, n_frames)
        The voxels or the table's columns that will be fitted, corrected for decay. They may hold NaN.
    frames : Frames
        In seconds from the injection.
    weights : ndarray, shape (n_frames,)
        The weight of each frame's squared residual.
    unit : str or None
        The unit of `curves`, if it is known.
    input : ModelInput or None
        None if the model takes no input, or if an optional one is not given.
    is_in_input : ndarray of bool, shape (n_curves,)
        Which curves lie in the region that the input was averaged over.
    is_whole_image : bool
        True if neither a mask nor an atlas limits the voxels, so that any organ may be among them.
    voxels : Voxels or None
        None for a table.
    regions : tuple of ndarray of int
        The rows of `curves` in each region of an atlas. Estimate a shared parameter from their means, not from voxels.
    acquisition : Acquisition
        The facts of `curves`, such as the dose, the half-life and the time to which decay is corrected, in seconds from
        the injection. Its `injection_time` is 0, or None if the input does not state it and time zero stands in.
    """

    curves: np.ndarray
    frames: Frames
    weights: np.ndarray
    unit: str | None
    input: ModelInput | None
    is_in_input: np.ndarray
    is_whole_image: bool
    voxels: Voxels | None = None
    regions: tuple[np.ndarray, ...] = ()
    acquisition: Acquisition = field(default_factory=Acquisition)


@dataclass(frozen=True, kw_only=True)
class LinePlot:
    """The plot of a graphical method, in which the frames after t* should lie on a straight line.

    Attributes
    ----------
    title, x_label, y_label : str
    x, y : ndarray, shape (n_curves, n_frames)
        The point of each frame.
    line : ndarray, shape (n_curves, n_frames)
        The height of the fitted line at `x`.
    is_fitted : ndarray of bool, shape (n_frames,)
        The frames that the line was fitted to.
    t_star : float
        In seconds from the injection.
    """

    title: str
    x_label: str
    y_label: str
    x: np.ndarray
    y: np.ndarray
    line: np.ndarray
    is_fitted: np.ndarray
    t_star: float


@dataclass(frozen=True, kw_only=True)
class PreparedFit:
    """A model that has settled whatever all curves share, such as k2'.

    Attributes
    ----------
    fit : callable
        Takes curves of shape (n, n_frames), once the voxels and once the regions' means. Returns a mapping from the
        name of each map to its values, of shape (n,), with NaN for a curve that cannot be fitted. It may leave out
        any map but the first. It may add "flags" (n,), sums of 1 (not fitted), 2 (on a bound) and 4 (poorly
        determined), and "fitted" (n, n_frames), the curves of the model.
    settings : mapping
        What was chosen or estimated, as plain values for fit.json.
    remarks : tuple of str
        Lines to print above the table of regions.
    maps : mapping of str to Map, optional
        Those of the model's maps that this fit gives, where the options decide which is the main one.
    fit_voxels : callable, optional
        Takes the place of `fit` for the voxels of an image, where they share something with their neighbours. It is
        given curves in the order of `FitProblem.voxels`.
    line_plot : callable, optional
        Takes the regions' curves, of shape (n, n_frames), and returns their `LinePlot` for the picture.
    window : (float, float), optional
        The times between which frames are used, in seconds from the injection, for the picture to mark.
    """

    fit: Callable[[np.ndarray], Mapping[str, Any]]
    settings: Mapping[str, Any] = field(default_factory=dict)
    remarks: tuple[str, ...] = ()
    maps: Mapping[str, Map] | None = None
    fit_voxels: Callable[[np.ndarray], Mapping[str, Any]] | None = None
    line_plot: Callable[[np.ndarray], LinePlot] | None = None
    window: tuple[float, float] | None = None


@dataclass(frozen=True, kw_only=True)
class KineticModel:
    """Everything that `pgdk fit` knows of a model.

    Attributes
    ----------
    title : str
        The model's name in pictures and records, such as "SRTM2".
    help : str
        The command's help: one line, then an example.
    options : subclass of Options
        The model's own options. Each field becomes a flag.
    input : InputKind or None
        The input that the model needs.
    input_is_optional : bool
        Whether the model also works without that input.
    maps : mapping of str to Map
        The maps, by file name. The first is the main parameter, and its standard error, if any, has the same name
        with "_se". A model need not give standard errors. The picture shows the first three and "fit_se".
    prepare : callable
        Takes a `FitProblem` and the parsed options, and returns a `PreparedFit`. It keeps no state between calls.
    span : callable, optional
        For a model that only averages over a span of time, as SUV does. It takes the parsed options, and returns the
        start and the end in seconds from the injection, or None for either. Nothing outside them spoils a result, and
        the model also takes one frame without timing, and whole-body passes.
    """

    title: str
    help: str
    options: type[Options] = Options
    input: InputKind | None
    input_is_optional: bool = False
    maps: Mapping[str, Map]
    prepare: Callable[[FitProblem, Any], PreparedFit]
    span: Callable[[Any], tuple[float | None, float | None]] | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.options, type) and issubclass(self.options, Options)):
            raise TypeError(f"the options of {self.title} must be a subclass of Options, found {self.options!r}")
        if not isinstance(self.input, InputKind | None):
            raise TypeError(f"the input of {self.title} must be an InputKind or None, found {self.input!r}")
        if not self.maps:
            raise ValueError(f"{self.title} declares no map")
        for name in self.maps:
            if not name.isidentifier() or name in ("fit", "fitted", "flags", "region", "voxels"):
                raise ValueError(f"{self.title} cannot have a map called {name!r}")
