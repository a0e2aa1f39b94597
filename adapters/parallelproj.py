"""parallelproj 1.10 and 2.x: its objects as operators, and the package as a provider of projections.

The other direction needs no adapter: every operator here has the four members that parallelproj asks for.
"""

import copy
import os
import shutil
import sys
from abc import abstractmethod
from collections.abc import Callable
from enum import Enum
from functools import cached_property
from importlib import import_module, metadata, util
from math import prod
from typing import Any

import numpy as np

from pgdk_bridge.core import arrays
from pgdk_bridge.core.arrays import Array, PerPlace, Place
from pgdk_bridge.core.checks import Shape, checked_shape, numbers
from pgdk_bridge.core.errors import InputError, warn
from pgdk_bridge.core.grid import Grid
from pgdk_bridge.operators import providers
from pgdk_bridge.operators.base import Operator
from pgdk_bridge.operators.composition import Composition
from pgdk_bridge.operators.diagonal import Diagonal
from pgdk_bridge.operators.frame_by_frame import FrameByFrame
from pgdk_bridge.operators.lines import back_project_frames, project_frames
from pgdk_bridge.operators.providers import trial
from pgdk_bridge.operators.providers.c_library import function_name
from pgdk_bridge.operators.providers.interface import Lines, TimeOfFlight, Unavailable, tof_constants
from pgdk_bridge.operators.stacked import Stacked
from pgdk_bridge.operators.weights import MAX_STORED_WEIGHTS, collect_weights, most_weights, stored_form
from pgdk_bridge.operators.wrap import DuckTyped, as_operator, classes_from

__all__: list[str] = []  # reached through as_operator and the entry points


def wrap(obj: Any) -> Operator | None:
    """An object of parallelproj as an operator, or None for any other object."""
    kinds = classes_from("parallelproj", obj)
    if "LinearOperatorSequence" in kinds:
        return Stacked([as_operator(member) for member in obj.operators])
    if "LinearOperator" not in kinds:
        return None
    if _computes_its_own_way(obj):
        return _Opaque(obj)
    if "CompositeLinearOperator" in kinds:
        return _scaled(_composed(obj.operators), obj.scale)
    if "VstackOperator" in kinds:
        return _scaled(Stacked([as_operator(member) for member in obj._operators]), obj.scale)
    if kinds & {"ElementwiseMultiplicationOperator", "TOFNonTOFElementwiseMultiplicationOperator"}:
        return _scaled(_diagonal(obj.values, checked_shape("in_shape", obj.in_shape)), obj.scale)
    if "GaussianFilterOperator" in kinds and obj._kwargs.get("mode") in ("nearest", "mirror"):
        warn(f"GaussianFilterOperator has no exact adjoint in mode {obj._kwargs['mode']!r}; use 'reflect'")
    for name, make_operator in _PROJECTORS.items():
        if name in kinds:
            _check_tof_offset(obj)
            return make_operator(_snapshot(obj, {}))
    return _Opaque(obj)


def _check_tof_offset(projector: Any) -> None:
    has_offset = getattr(projector, "tof", False) and getattr(projector.tof_parameters, "tofcenter_offset", 0) != 0
    if has_offset and _major_version() < 3:
        warn(
            "under a tofcenter_offset, libparallelproj 1.x loses counts and 2.x flips its sign for half of the "
            "directions. pb.LineProjector with TimeOfFlight(offset=...) is right on both"
        )


def _snapshot(obj: Any, copies: dict[int, Any]) -> Any:
    """A copy of a projector that shares no array with it, so that stored weights and subsets cannot go stale.

    `copy.deepcopy` fails on the array module that parallelproj's objects hold. `copies` holds what has been copied
    already, by the id of its original.
    """
    if id(obj) in copies:
        return copies[id(obj)]
    if type(obj) in (list, tuple):
        return type(obj)(_snapshot(item, copies) for item in obj)
    if type(obj) is dict:
        return {key: _snapshot(item, copies) for key, item in obj.items()}
    if isinstance(obj, np.ndarray):
        copies[id(obj)] = obj.copy(order="K")
    elif arrays.is_foreign(obj):
        with Place.of(obj).active():
            copies[id(obj)] = arrays.namespace(obj).asarray(obj, copy=True)
    elif classes_from("parallelproj", obj) and hasattr(obj, "__dict__") and not isinstance(obj, Enum):
        copies[id(obj)] = copy.copy(obj)
        vars(copies[id(obj)]).update(_snapshot(vars(obj), copies))
    return copies.get(id(obj), obj)


def _computes_its_own_way(obj: Any) -> bool:
    """Whether a subclass or the user has replaced the arithmetic, which geometry alone then does not describe."""
    methods = (getattr(obj, name) for name in ("__call__", "apply", "adjoint", "_apply", "_adjoint"))
    return not all(str(getattr(method, "__module__", "")).startswith("parallelproj") for method in methods)


def _composed(members: Any) -> Operator:
    *outer_ones, operator = (as_operator(member) for member in members)
    for outer in reversed(outer_ones):
        # parallelproj checks no shapes, so factors with an axis of length 1 spread over the TOF bins.
        shapes = zip(outer.in_shape, operator.out_shape, strict=False)
        spreads = len(outer.in_shape) == len(operator.out_shape) and all(own in (1, n) for own, n in shapes)
        if isinstance(outer, Diagonal) and spreads:
            outer = Diagonal(outer.values, operator.out_shape, copy=False)
        operator = Composition(outer, operator)
    return operator


def _diagonal(values: Array, shape: Shape) -> Operator:
    host = arrays.to_numpy(values)
    if np.iscomplexobj(host):
        raise InputError(f"an ElementwiseMultiplicationOperator must hold real numbers, found {host.dtype}")
    diagonal = Diagonal(host.reshape(host.shape + (1,) * (len(shape) - host.ndim)), shape)
    numbers("the values of an ElementwiseMultiplicationOperator", diagonal.values)
    return diagonal


def _scaled(operator: Operator, scale: Any) -> Operator:
    if scale == 1:
        return operator
    return Composition(Diagonal(numbers("scale", scale), operator.out_shape), operator)


def _grid(projector: Any, origin: Array) -> Grid:
    n_axes = len(projector.in_shape)
    voxel_size = arrays.to_numpy(projector.voxel_size)[-n_axes:]
    return Grid(projector.in_shape, voxel_size, origin=arrays.to_numpy(origin)[-n_axes:])


class _Opaque(DuckTyped):
    """Any other LinearOperator. It gets arrays of its own library and device, where it tells them."""

    def __init__(self, obj: Any) -> None:
        super().__init__(obj)
        held = [getattr(obj, name, None) for name in ("voxel_size", "values", "A")]
        if not _computes_its_own_way(obj):  # such as the index arrays of axial compression
            held += sorted(vars(obj).values(), key=arrays.is_foreign, reverse=True)
        self._place = next((Place.of(array) for array in held if hasattr(array, "__dlpack__")), None)
        if self.grid is None and classes_from("parallelproj", obj) & _PROJECTORS.keys():
            origin = obj._img_origin if hasattr(obj, "_img_origin") else obj.image_origin
            self.grid = _grid(obj, origin)
            self.provider = "parallelproj"
            self.has_tof_axis = bool(getattr(obj, "tof", False)) and len(self.out_shape) > 1

    def _why_not_on_gpu(self, place: Place) -> str | None:
        # parallelproj's own operators compute in the library of their input, unless they hold arrays.
        if self._place is None and not _computes_its_own_way(self._obj):
            return None
        return super()._why_not_on_gpu(place)

    def _computes_on(self, x: Array) -> bool:
        return self._place is not None or arrays.on_gpu(x) or hasattr(x, "requires_grad")


class _Projector(FrameByFrame):
    """A copy of the user's projector does the projecting, so its options for memory and devices stay in force.

    Where it cannot do so on the GPU of the arrays, its lines go to that GPU and the low-level functions project.
    """

    provider = "parallelproj"
    view_axis: int
    grid: Grid
    _place: Place
    _pure = True

    def __init__(self, projector: Any, origin: Array, view_axis: int) -> None:
        self._projector = projector
        self._origin = origin
        self.view_axis = view_axis
        self.grid = _grid(projector, origin)
        self._stored: Operator | None = None
        out_shape = tuple(int(n) for n in projector.out_shape)
        super().__init__(projector, projector.adjoint, self.grid.shape, out_shape, place=Place.of(origin))
        self.has_tof_axis = bool(getattr(projector, "tof", False)) and len(out_shape) > 1
        self._lines_on_gpus = PerPlace()

    @abstractmethod
    def _ends(self) -> tuple[Array, Array]:
        """The start and the end of every line, in the order of the data."""

    @property
    def _volume_shape(self) -> Shape:
        return (1,) * (3 - len(self.in_shape)) + self.in_shape  # the 2D projector's dummy axis comes first

    def _picked(self, array: Array, positions: np.ndarray, axis: int = 0) -> Array:
        place = Place.of(array)
        with place.active():
            return place.xp.take(array, place.put(np.asarray(positions, np.int64)), axis=axis)

    @cached_property
    def _package(self) -> "Package":
        return Package()

    def _projects_itself_on(self, place: Place) -> bool:
        """2.x launches on the first GPU, wherever the arrays are."""
        is_misplaced = place.is_gpu and place.gpu_number > 0 and _major_version() == 2
        return self._place.name == place.name and not is_misplaced

    def _gpu_for_lines(self, x: Array) -> Place | None:
        """The GPU on which `x` is projected along this projector's lines, or None if the projector does it itself."""
        place = Place.of(x) if arrays.on_gpu(x) else self._place
        if self._projects_itself_on(place) or self._why_not_on_gpu(place) is not None:
            return None
        return place

    def _why_not_on_gpu(self, place: Place) -> str | None:
        return None if self._projects_itself_on(place) else providers.why_not_on_gpu(self._package)

    def _account(self, place: Place) -> str | None:
        if self._place.is_gpu and not place.is_gpu:
            return f"on {self._place.name}, with copies from and to the host, by {self._package.description}"
        return providers.account(self._package, place)

    def _forward(self, x: Array) -> Array:
        gpu = self._gpu_for_lines(x)
        return super()._forward(x) if gpu is None else self._along_lines(project_frames, gpu, x)

    def _adjoint(self, y: Array) -> Array:
        gpu = self._gpu_for_lines(y)
        return super()._adjoint(y) if gpu is None else self._along_lines(back_project_frames, gpu, y)

    def _along_lines(self, project: Callable[..., Array], gpu: Place, stack: Array) -> Array:
        with gpu.active():
            stack = gpu.put(stack)
            lines = self._lines_on_gpus.get(stack, lambda place: self._lines().on(place))
            return project(self._package, lines, stack) * float(self._projector.scale)

    def _lines(self) -> Lines:
        """The projector's geometry, on the host."""
        with self._place.active():
            start, end = (numbers("the line ends", points).reshape(-1, 3) for points in self._ends())
        origin = numbers("origin", self._origin)
        voxel_size = numbers("voxel_size", self._projector.voxel_size)
        return Lines(start, end, self._volume_shape, origin, voxel_size, self._tof(), self._tof_bins())

    def _tof(self) -> TimeOfFlight | None:
        if not getattr(self._projector, "tof", False):
            return None
        theirs = self._projector.tof_parameters
        return TimeOfFlight(
            n_bins=theirs.num_tofbins,
            bin_width=theirs.tofbin_width,
            sigma=theirs.sigma_tof,
            n_sigmas=theirs.num_sigmas,
            offset=getattr(theirs, "tofcenter_offset", 0.0),
        )

    def _tof_bins(self) -> np.ndarray | None:
        """For events with TOF, the bin of each, counted from 0."""
        return None

    def _weights_to_store(self) -> int:
        if getattr(self._projector, "tof", False) or self._place.is_gpu:
            return 0
        return most_weights(prod(self.out_shape), self._volume_shape)

    def _stores_weights(self) -> bool:
        return 0 < self.weights_to_store() <= MAX_STORED_WEIGHTS

    def _for_many_frames(self) -> Operator:
        if self._stored is None and self._stores_weights():
            matrix = collect_weights(self._package, self._lines())
            matrix.data *= self._projector.scale
            self._stored = stored_form(self, matrix)
        return self._stored or self

    def __repr__(self) -> str:
        return f"{type(self._projector).__name__}({self.in_shape} -> {self.out_shape})"


class _RegularPolygon(_Projector):
    def __init__(self, projector: Any, views: Array | None = None) -> None:
        own = copy.copy(projector)
        # Setting the views also renews the shape, which 2.0 forgets to do when `tof` is switched.
        n_data_axes = 4 if own.tof else 3
        if views is not None:
            own.views = views
        elif len(own.out_shape) != n_data_axes:
            own.views = own.views
        super().__init__(own, own.img_origin, own.lor_descriptor.view_axis_num)

    def _ends(self) -> tuple[Array, Array]:
        return self._projector.lor_descriptor.get_lor_coordinates(views=self._projector.views)

    def _take(self, views: np.ndarray) -> Operator:
        return _RegularPolygon(self._projector, self._picked(self._projector.views, views))


class _EqualBlock(_Projector):
    """Its views are its pairs of blocks."""

    def __init__(self, projector: Any) -> None:
        super().__init__(copy.copy(projector), projector.img_origin, 0)

    def _ends(self) -> tuple[Array, Array]:
        return self._projector.lor_descriptor.get_lor_coordinates()

    def _take(self, views: np.ndarray) -> Operator:
        lors = self._projector.lor_descriptor
        part = copy.copy(self._projector)
        part._lor_descriptor = type(lors)(lors.scanner, self._picked(lors.all_block_pairs, views))
        return _EqualBlock(part)


class _ParallelViews(_Projector):
    def __init__(self, projector: Any) -> None:
        super().__init__(copy.copy(projector), projector.image_origin, 1)

    def _ends(self) -> tuple[Array, Array]:
        return self._projector.xstart, self._projector.xend

    def _take(self, views: np.ndarray) -> Operator:
        part = copy.copy(self._projector)
        part._xstart, part._xend = (arrays.float32(self._picked(points, views, 1)) for points in self._ends())
        part._num_views = len(views)
        return _ParallelViews(part)


class _ListMode(_Projector):
    """Its views are its events."""

    def __init__(self, projector: Any) -> None:
        super().__init__(projector, projector._img_origin, 0)

    @classmethod
    def checked(cls, projector: Any) -> "_ListMode":
        ends = projector.event_start_coordinates, projector.event_end_coordinates
        shapes = [numbers("the event coordinates", points).shape for points in ends]
        if shapes[0] != shapes[1] or shapes[0][1:] != (3,):
            raise InputError(f"the event coordinates must share a shape (events, 3), found {shapes[0]}, {shapes[1]}")
        if projector.tof:
            _check_event_bins(arrays.to_numpy(projector.event_tofbins), projector.tof_parameters.num_tofbins)
        elif projector.tof_parameters is not None and projector.event_tofbins is not None:
            warn("the list-mode projector has TOF parameters and bins but does not use them; set its tof = True")
        return cls._of_events(projector, *ends, projector.event_tofbins if projector.tof else None)

    @classmethod
    def _of_events(cls, projector: Any, start: Array, end: Array, bins: Array | None) -> "_ListMode":
        own = copy.copy(projector)
        own._xstart = arrays.float32(start)
        own._xend = arrays.float32(end)
        if bins is not None:
            xp = arrays.namespace(bins)
            with Place.of(bins).active():
                own.event_tofbins = xp.astype(bins, xp.int16)
        return cls(own)

    def _ends(self) -> tuple[Array, Array]:
        return self._projector.event_start_coordinates, self._projector.event_end_coordinates

    def _tof_bins(self) -> np.ndarray | None:
        if not self._projector.tof:
            return None
        first_bin = -(self._projector.tof_parameters.num_tofbins // 2) if _first_generation() else 0
        return arrays.to_numpy(self._projector.event_tofbins) - np.int16(first_bin)

    def _take(self, views: np.ndarray) -> Operator:
        start, end = (self._picked(points, views) for points in self._ends())
        bins = self._picked(self._projector.event_tofbins, views) if self._projector.tof else None
        return self._of_events(self._projector, start, end, bins)


def _check_event_bins(bins: np.ndarray, n_bins: int) -> None:
    """Bins in the other generation's convention would shift every event by half the field of view."""
    lowest = bins.min(initial=0)
    highest = bins.max(initial=0)
    half = n_bins // 2
    found = f"event_tofbins run from {lowest} to {highest}"
    if (bins % 1).any():
        raise InputError("event_tofbins must be whole numbers")
    if _first_generation():
        if lowest < -half or highest > half:
            raise InputError(
                f"{found}, but parallelproj 1.x counts {n_bins} bins from {-half} to {half}. "
                f"Subtract {half} from bins that count from 0, or correct num_tofbins"
            )
    elif lowest < 0 or highest >= n_bins:
        raise InputError(
            f"{found}, but parallelproj 2.x counts {n_bins} bins from 0 to {n_bins - 1}. "
            f"Add {half} to bins that count from the centre, or correct num_tofbins"
        )


_PROJECTORS: dict[str, Any] = {
    "RegularPolygonPETProjector": _RegularPolygon,
    "EqualBlockPETProjector": _EqualBlock,
    "ParallelViewProjector2D": _ParallelViews,
    "ParallelViewProjector3D": _ParallelViews,
    "ListmodePETProjector": _ListMode.checked,
}


def _first_generation() -> bool:
    return hasattr(import_module("parallelproj"), "joseph3d_fwd")


def _major_version() -> int:
    """That of the libparallelproj behind the package. The package 2.0.2 also runs on the library 3."""
    return 1 if _first_generation() else int(getattr(import_module("parallelproj_core"), "version_major", 2))


class Package:
    """The provider that projects with the package's own low-level functions."""

    name = "parallelproj"

    def __init__(self) -> None:
        package = _import_quietly()
        self._first_generation = _first_generation()
        self.major_version = _major_version()
        if self._first_generation:
            cuda = package.num_visible_cuda_devices > 0
            self.takes_gpu_arrays = bool(cuda and package.cupy_enabled)
        else:
            cuda = bool(import_module("parallelproj_core").cuda_enabled)
            self.takes_gpu_arrays = cuda
        try:
            version = metadata.version("parallelproj")
        except metadata.PackageNotFoundError:
            version = "1.x" if self._first_generation else "2.x"
        self.description = f"parallelproj {version} ({'CUDA build' if cuda else 'CPU'})"
        self.projects_on_gpu = cuda
        if cuda:
            self._try_projecting()

    def _try_projecting(self) -> None:
        """That a build has CUDA says nothing of this machine. The bindings of 2.x turn a failure into an exception."""
        start = np.array([[-2, 0, 0]], np.float32)
        lines = Lines(start, -start, (1, 1, 1), np.zeros(3, np.float32), np.ones(3, np.float32))
        try:
            self.forward(lines, np.ones(lines.image_shape, np.float32))
        except RuntimeError as error:
            raise Unavailable(f"{self.description} needs a working GPU, and its trial failed ({error})") from None

    def forward(self, lines: Lines, image: Array) -> Array:
        """The integrals of `image` along `lines`, of shape `lines.data_shape`."""
        if self._first_generation:
            return self._call("fwd", lines, image)
        values = Place.of(image).zeros(lines.data_shape)
        self._call("fwd", lines, image, values)
        return values

    def back(self, lines: Lines, values: Array) -> Array:
        """The back projection of `values` along `lines`, of shape `lines.image_shape`."""
        if self._first_generation:
            return self._call("back", lines, lines.image_shape, values)
        image = Place.of(values).zeros(lines.image_shape)
        self._call("back", lines, image, values)
        return image

    def _call(self, direction: str, lines: Lines, image: Array, *values: Array) -> Array:
        """Call the low-level function. The generations differ in the order of its TOF arguments."""
        arguments = [lines.start, lines.end, image, lines.origin, lines.voxel_size, *values]
        name = function_name(direction, lines, self.major_version)
        if tof := lines.tof:
            arguments += [tof.bin_width, *tof_constants(lines)]
            bins = lines.tof_bins
            if self._first_generation:  # it counts from the central bin
                arguments += [tof.n_sigmas, tof.n_bins if bins is None else bins - int(tof.n_bins) // 2]
            else:
                arguments += [tof.n_bins, tof.n_sigmas] if bins is None else [bins, tof.n_bins, tof.n_sigmas]
        module = import_module("parallelproj" if self._first_generation else "parallelproj_core")
        place = Place.of(lines.start)
        # Unless it is told, 2.x launches on the first GPU. 1.x takes CuPy's current one.
        keywords = {"device_id": place.gpu_number} if place.is_gpu and not self._first_generation else {}
        with place.active():
            return getattr(module, name)(*arguments, **keywords)


def _try_import_in_child() -> None:
    """Where nvidia-smi exists, importing 1.x calls its CUDA library, which ends the process if that fails."""
    if "parallelproj" in sys.modules or not shutil.which("nvidia-smi") or util.find_spec("parallelproj") is None:
        return
    search_path = [str(folder) for folder in sys.path]
    trial.run_child("-c", f"import sys; sys.path[:] = {search_path!r}; import parallelproj.projectors")


def _import_quietly() -> Any:
    banner_was_on = "PARALLELPROJ_SILENT_IMPORT" not in os.environ
    os.environ.setdefault("PARALLELPROJ_SILENT_IMPORT", "1")
    try:
        _try_import_in_child()
        package = import_module("parallelproj")
        import_module("parallelproj.projectors")  # 2.x loads its library only here
    except Exception as error:  # 1.x raises OSError, among others
        if isinstance(error, ModuleNotFoundError) and error.name == "parallelproj":
            raise Unavailable("not installed; it comes from conda-forge: conda install parallelproj") from None
        hint = ". With nvidia-smi on PATH, 1.x needs its CUDA build" if "cuda" in str(error).lower() else ""
        reason = " ".join(str(error).split()).rstrip(".")
        raise Unavailable(f"installed, but does not import ({type(error).__name__}: {reason}){hint}") from None
    finally:
        if banner_was_on:
            del os.environ["PARALLELPROJ_SILENT_IMPORT"]
    return package
