"""The time-of-flight (TOF) bins of all pairs of module types, in one numbering."""

from collections.abc import Callable

import numpy as np

from ...core.errors import InputError, warn
from ...operators.providers import best_provider
from ...operators.providers.interface import TimeOfFlight

FWHM_PER_SIGMA = 2.3548
_MOST_BINS = 32_000  # providers number them with 16 bits
_SIGMAS = 3.0
_SAME_WIDTH = 0.01  # of a bin: how far an edge may lie from its place among even bins


class TofBins:
    """The bins of each ordered pair of module types. They rise from the first crystal of an event to the second.

    A provider takes bins of one width and resolution, so the bins form runs of such. A pair of types without TOF has
    one bin, in a run of None.

    `of_types(a, b)` gives the rising edges of the bins of two types, or None without TOF, and the FWHM, in mm.
    `is_reversed` says that the file's bins run the other way.

    Attributes
    ----------
    runs : list of TimeOfFlight or None
    run_of, index_in_run : ndarray of shape (n_bins,)
    centre, width : ndarray of shape (n_bins,)
        In mm from the middle of the LOR toward its second crystal; NaN without TOF.
    share : ndarray of shape (n_bins,)
        Each bin's share of the coincidence window, and so of the randoms.
    first, count : ndarray of shape (n_types, n_types)
        The bins of each pair of types.
    windows : dict
        For each pair of types with TOF, all its bins as one.
    """

    def __init__(
        self,
        n_types: int,
        of_types: Callable[[int, int], tuple[np.ndarray | None, float]],
        *,
        is_reversed: bool = False,
    ) -> None:
        self.runs: list[TimeOfFlight | None] = []
        self.windows: dict[tuple[int, int], TimeOfFlight] = {}
        self.first = np.zeros((n_types, n_types), np.int64)
        self.count = np.ones((n_types, n_types), np.int64)
        self._is_reversed = is_reversed
        self._rows: list[tuple[int, int, float, float, float]] = []
        for a, b in np.ndindex(n_types, n_types):
            self.first[a, b] = len(self._rows)
            edges, resolution = of_types(a, b)
            if edges is None:
                self._rows.append((self._run_number(None), 0, np.nan, np.nan, 1.0))
            else:
                self._add(a, b, -edges[::-1] if is_reversed else edges, resolution / FWHM_PER_SIGMA)
        run_of, index_in_run, self.centre, self.width, self.share = np.array(self._rows).T
        self.run_of = run_of.astype(np.int32)
        self.index_in_run = index_in_run.astype(np.int16)

    def usable(self, is_asked: bool | None) -> "TofBins":
        """These bins, or none if the option `tof` turns them off or the provider cannot project them."""
        if is_asked and not self.windows:
            raise InputError("it has no time of flight; leave out --tof")
        if is_asked is not False and self.windows:
            if best_provider().name != "portable":
                return self
            lack = "the portable fallback has no time of flight; run `pgdk setup` to get libparallelproj"
            if is_asked:
                raise InputError(lack)
            warn(f"the file's time of flight is not used, because {lack}")
        return TofBins(len(self.first), no_tof)

    def __len__(self) -> int:
        return len(self.run_of)

    def numbered(self, first_type: np.ndarray, second_type: np.ndarray, tof_index: np.ndarray) -> np.ndarray:
        """The bins of events with this stored index, or -1 where there is no such bin."""
        count = self.count[first_type, second_type]
        index = np.where(count > 1, tof_index, 0)
        own = count - 1 - index if self._is_reversed else index
        return np.where(index < count, self.first[first_type, second_type] + own, -1)

    def _add(self, a: int, b: int, edges: np.ndarray, sigma: float) -> None:
        self.count[a, b] = len(edges) - 1
        if len(self._rows) + len(edges) > _MOST_BINS:
            raise InputError(f"it has over {_MOST_BINS} TOF bins")
        self.windows[a, b] = _even_bins(edges[[0, -1]], sigma)
        for even in _even_runs(edges):
            run = self._run_number(_even_bins(even, sigma))
            for index, width in enumerate(np.diff(even)):
                self._rows.append((run, index, even[index] + width / 2, width, width / (edges[-1] - edges[0])))

    def _run_number(self, run: TimeOfFlight | None) -> int:
        if run not in self.runs:
            self.runs.append(run)
        return self.runs.index(run)


def no_tof(_a: int, _b: int) -> tuple[None, float]:
    """The `of_types` of a scanner without time of flight."""
    return None, 0.0


def _even_runs(edges: np.ndarray) -> list[np.ndarray]:
    """The edges, cut where the width of the bins changes."""
    width = (edges[-1] - edges[0]) / (len(edges) - 1)
    if np.abs(edges - np.linspace(edges[0], edges[-1], len(edges))).max() <= _SAME_WIDTH * width:
        return [edges]
    widths = np.diff(edges)
    changes = np.abs(np.diff(widths)) / widths[1:]
    # Widths that change only slowly are cut in the middle.
    cut = int(changes.argmax()) + 1 if changes.max() > _SAME_WIDTH else len(edges) // 2
    is_lopsided = min(cut, len(widths) - cut) < len(widths) // 100
    cut = len(edges) // 2 if is_lopsided else cut
    return _even_runs(edges[: cut + 1]) + _even_runs(edges[cut:])


def _even_bins(edges: np.ndarray, sigma: float) -> TimeOfFlight:
    """Even bins as a provider takes them. One more is added to an even number, which parallelproj 1.x refuses."""
    width = float(edges[-1] - edges[0]) / (len(edges) - 1)
    n_bins = (len(edges) - 1) | 1
    offset = round(float(edges[0]) + n_bins * width / 2, 3)
    # Providers cut the kernel so far from the bin's centre, so the bin's own width must count too.
    reach = min(_SIGMAS * np.hypot(sigma, width / np.sqrt(12)), width / 2 + _SIGMAS * sigma)
    n_sigmas = float(reach / sigma)
    return TimeOfFlight(n_bins=n_bins, bin_width=width, sigma=sigma, n_sigmas=n_sigmas, offset=offset)
