"""libparallelproj 1.x, 2.x and 3.x through ctypes."""

import ctypes
import json
import os
from collections.abc import Callable, Sequence
from functools import cache, cached_property, reduce
from math import prod
from operator import iadd
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from ...core import arrays, cuda
from ...core.arrays import Array, Place
from ...core.errors import InputError
from ...core.threads import in_pool, side_by_side
from . import trial
from .interface import Lines, Unavailable, tof_constants
from .locations import PATH_VARIABLE, data_prefix, libraries_in, usual_libraries, with_one_openmp

_MOST_PIECES = 16


def load() -> "CLibrary":
    """The library that PARALLELPROJ_C_LIB names, or else the first one in the usual prefixes that works."""
    named = os.environ.get(PATH_VARIABLE)
    if named:
        return _first_working([Path(named)], f"{PATH_VARIABLE}=")
    paths = usual_libraries()
    if not paths:
        raise Unavailable(f"not in {PATH_VARIABLE}, the conda prefix or {data_prefix()}")
    return _first_working(paths)


def load_cuda_build() -> "CLibrary":
    """The library of `pgdk setup --cuda`."""
    paths = list(libraries_in(data_prefix(cuda=True)))
    if not paths:
        raise Unavailable("libparallelproj's CUDA build is not installed: run `pgdk setup --cuda`")
    library = _first_working(paths)
    if not library.takes_gpu_arrays:
        raise Unavailable(f"{library.path} is no CUDA build: run `pgdk setup --cuda --overwrite`")
    return library


def _first_working(paths: Sequence[Path], label: str = "") -> "CLibrary":
    failures = []
    for path in paths:
        try:
            return CLibrary(path)
        except Unavailable as error:
            failures.append(f"{label}{path} {error}")
        except OSError as error:
            failures.append(f"{label}{path} does not load ({error})")
    raise Unavailable("; ".join(failures))


class _Build(NamedTuple):
    version: str
    major_version: int
    is_cuda: bool


@cache
def _tried(path: Path, _modified: int) -> _Build | str:
    """What the library is, or why it cannot be used. A child process finds out, once for each file."""
    try:
        output = trial.run_child("-I", "-S", trial.__file__, str(path))
    except trial.TrialFailed as failure:
        build = _build_in(failure.output)
        if build is None:
            return f"does not load ({failure})"
        kind = "a CUDA build, which needs a working GPU and driver" if build.is_cuda else "a CPU build"
        return f"is {kind}, and its trial projection failed ({failure})"
    build = _build_in(output)
    if build is None:
        return "does not load (its trial gave no answer)"
    if build.major_version not in trial.KNOWN_MAJOR_VERSIONS:
        return f"is libparallelproj {build.version}, but this release of pgdk-bridge can call only 1.x, 2.x and 3.x"
    return build


def _build_in(output: str) -> _Build | None:
    lines = [line for line in output.splitlines() if line.startswith('{"version"')]
    return _Build(**json.loads(lines[0])) if lines else None


class CLibrary:
    """The `Provider` that calls the shared library at `path`. It raises `Unavailable` if that fails its trial."""

    name = "libparallelproj"

    def __init__(self, path: Path) -> None:
        self.path = path.resolve()
        to_load = with_one_openmp(self.path)
        build = _tried(to_load, to_load.stat().st_mtime_ns)
        if isinstance(build, str):
            raise Unavailable(build)
        self._library = trial.open_library(to_load)
        self.major_version = build.major_version
        self.takes_gpu_arrays = build.is_cuda
        self.projects_on_gpu = build.is_cuda
        self.thread_safe = not build.is_cuda
        self.description = f"libparallelproj {build.version}" + (" (CUDA build)" if build.is_cuda else "")
        # Windows does not find a function through the dependencies of a DLL.
        self._shows_openmp = hasattr(self._library, "omp_set_num_threads")

    def __reduce__(self) -> tuple[Any, ...]:
        return CLibrary, (self.path,)

    def forward(self, lines: Lines, image: Array) -> Array:
        """The integrals of `image` along `lines`, of shape `lines.data_shape`."""
        values = Place.of(image).zeros(lines.data_shape)  # before 2.0.7, lines that miss the image are not written
        if self.projects_on_gpu or self._shows_openmp:
            self._project("fwd", lines, image, values)
            return values

        # Microsoft's runtime has one limit for the whole process, which `back` sets to one thread.
        def project(some: slice) -> None:
            self._project("fwd", lines.take(some), image, values[some])

        list(side_by_side(project, _pieces(lines)))
        return values

    def back(self, lines: Lines, values: Array) -> Array:
        """Back-project. On the CPU the result is the same to the last bit on any number of threads.

        The library's threads add in a changing order, and the choice of a kernel's neighbours can depend on the last
        bit. So the lines are cut into pieces that depend on the sizes alone, and each piece gets one thread.
        """
        if self.projects_on_gpu:
            return self._back_projection(lines, values)
        images = side_by_side(lambda some: self._back_projection(lines.take(some), values[some]), _pieces(lines))
        return reduce(iadd, images)

    def _back_projection(self, lines: Lines, values: Array) -> Array:
        image = Place.of(values).zeros(lines.image_shape)  # the library adds to it
        self._project("back", lines, image, values)
        return image

    def _project(self, direction: str, lines: Lines, image: Array, values: Array) -> None:
        place = Place.of(image)
        arguments: list[Any] = [lines.start, lines.end, image, lines.origin, lines.voxel_size, values]
        if tuple(image.shape) != lines.image_shape or tuple(values.shape) != lines.data_shape:
            raise ValueError(f"shapes {image.shape} and {values.shape} do not fit these lines")
        if not all(self._can_read(array, place) for array in arguments):
            raise TypeError(f"{self.description} takes C-contiguous float32, all in memory that it can read")
        n_lines = lines.start.shape[0]
        if n_lines == 0:  # CUDA refuses to launch no work
            return
        arguments += [ctypes.c_int64(n_lines), np.array(lines.image_shape, np.intc)]
        symbol = function_name(direction, lines, self.major_version)
        if lines.tof:
            arguments += self._tof_arguments(lines)
        arguments += self._device_arguments(place)
        if in_pool():
            for set_threads in self._thread_setters:
                set_threads(1)  # for the calling thread only
        function = getattr(self._library, symbol)
        function.restype = None
        function(*map(_as_c_argument, arguments))

    def _can_read(self, array: Array, place: Place) -> bool:
        if isinstance(array, np.ndarray):
            return array.dtype == np.float32 and array.flags.c_contiguous
        is_on_this_gpu = place.is_gpu and Place.of(array).key == place.key
        return self.takes_gpu_arrays and is_on_this_gpu and cuda.is_packed_float32(array)

    def _device_arguments(self, place: Place) -> list[Any]:
        if not place.is_gpu:
            return trial.device_arguments(self.major_version)
        stream = cuda.stream_handle(place)
        if stream and self.major_version < 3:  # 2.x launches on the default stream, which may not wait for this one
            cuda.current_stream(place).synchronize()
        return trial.device_arguments(self.major_version, place.gpu_number, stream)

    @cached_property
    def _thread_setters(self) -> list[Callable[[int], Any]]:
        """The `omp_set_num_threads` of the library's OpenMP runtime, or else of every runtime in this process."""
        if self._shows_openmp:
            return [self._library.omp_set_num_threads]
        runtimes = ThreadpoolController().select(user_api="openmp").lib_controllers
        return [runtime.set_num_threads for runtime in runtimes]

    def _tof_arguments(self, lines: Lines) -> list[Any]:
        tof = lines.tof
        assert tof is not None
        if lines.tof_bins is None:
            bins = [ctypes.c_short(tof.n_bins)]
        elif self.major_version > 1:
            bins = [lines.tof_bins, ctypes.c_short(tof.n_bins)]
        else:  # 1.x counts from the centre bin
            bins = [lines.tof_bins - np.int16(tof.n_bins // 2)]
        sigma, offset = tof_constants(lines)
        one_for_all_lines = [ctypes.c_ubyte(0)] * 2
        return [ctypes.c_float(tof.bin_width), sigma, offset, ctypes.c_float(tof.n_sigmas), *bins, *one_for_all_lines]


def _pieces(lines: Lines) -> list[slice]:
    """The lines in pieces for threads. Their number depends on the sizes alone."""
    n_lines = len(lines.start)
    voxels_across = prod(lines.image_shape) // max(lines.image_shape)
    fewest_lines = max(8 * voxels_across, 2000)  # a shorter piece does not pay for an image of its own
    most_pieces = np.clip(n_lines // fewest_lines, 1, _MOST_PIECES)
    n_pieces = 2 ** int(np.log2(most_pieces))
    return [slice(piece * n_lines // n_pieces, (piece + 1) * n_lines // n_pieces) for piece in range(n_pieces)]


def _as_c_argument(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return ctypes.c_void_p(value.ctypes.data)
    if arrays.is_foreign(value):
        return ctypes.c_void_p(cuda.address(value))
    return value


def function_name(direction: str, lines: Lines, major_version: int) -> str:
    """parallelproj's function that projects along these lines, in the `direction` "fwd" or "back"."""
    if lines.tof is None:
        return f"joseph3d_{direction}"
    kind = "tof_sino" if lines.tof_bins is None else "tof_lm"
    if major_version > 1:
        return f"joseph3d_{kind}_{direction}"
    if (n_bins := lines.tof.n_bins) % 2 == 0:  # 1.x counts from a centre bin
        raise InputError(f"parallelproj 1.x needs an odd number of TOF bins, found {n_bins}; 2.x takes any number")
    return f"joseph3d_{direction}_{kind}"
