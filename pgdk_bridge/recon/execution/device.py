"""Choosing between the CPU and a GPU, and saying what runs where."""

import logging
import shutil
import warnings
from dataclasses import dataclass
from math import prod

import array_api_compat as compat
import numpy as np
import scipy.sparse

from ...core import cuda
from ...core.arrays import HOST, Place, to_numpy
from ...core.cuda import NoGpu
from ...core.errors import FallbackWarning, InputError
from ...operators.blur import GaussianBlur
from ...operators.placement import own_gpu, who_computes, why_not_on_gpu
from ...operators.sparse import SparseMatrix
from ...scans.scan import Scan
from .memory import NO_KERNEL, Budget, KernelMemory

# The mask is not known before the OSEM frames are. It seldom holds a larger share of the voxels.
_MASK_SHARE = 0.25

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Placement:
    """Where a run takes place.

    Attributes
    ----------
    scan
        The scan, with its `place` where EM is to run.
    record
        What runs where, and why not on a GPU, for run.yaml.
    """

    scan: Scan
    record: dict[str, str]

    @property
    def setting(self) -> str:
        """The `device` that repeats the run. After a GPU it is "auto", so that a machine without one can, too."""
        return "auto" if self.scan.place.is_gpu else "cpu"


def place_scan(
    scan: Scan, device: str | None, budget: Budget, *, kernel: KernelMemory = NO_KERNEL, has_workers: bool = False
) -> Placement:
    """Decide where EM runs, given the memory of the method's `kernel`. `scan` is not changed.

    A `device` of "cpu", "cuda" or "cuda:N" is obeyed or refused. "auto" or None takes a GPU that can hold all of EM.
    """
    asked = device or "auto"
    place = HOST if scan.place.is_gpu else scan.place
    reason = None
    if asked == "auto":
        try:
            place = _automatic_gpu(scan, budget, kernel, has_workers)
        except NoGpu as error:
            reason = str(error)
    elif asked != "cpu":
        try:
            place = _named_gpu(scan, asked, budget)
        except NoGpu as error:
            raise InputError(f"device is {asked!r}, but {error}. With device auto, the CPU takes over") from None

    placed = scan.on(place)
    placed.device_asked = asked
    record = {"asked": asked, "em": cuda.describe(place) if place.is_gpu else "cpu"}
    stores_weights = _stores_weights(scan, budget)
    accounts = (who_computes(projector, place, stores_weights=stores_weights) for projector in scan.projectors())
    record["projections"] = "; ".join(dict.fromkeys(accounts))
    if reason is not None:
        record["no_gpu_because"] = reason
        _say_why(reason, is_surprising=scan.place.key == HOST.key and not has_workers)
    return Placement(placed, record)


def training_device(scan: Scan) -> str | None:
    """Where PyTorch is to train a network for this run. None leaves the choice to it."""
    import torch

    if scan.device_asked == "cpu":
        return "cpu"
    if scan.place.is_gpu and torch.cuda.is_available():
        return f"cuda:{scan.place.gpu_number}"
    return None


def check_gpu(place: Place) -> None:
    """Raise `NoGpu` unless a sparse product and a blur give the CPU's numbers there.

    CuPy imports, and counts its GPUs, without the compiler and the libraries that these two need.
    """
    matrix = SparseMatrix(scipy.sparse.csr_array(np.tril(np.ones((4, 4)))), (4,), (4,))
    chain = GaussianBlur((4,), 2, 1) @ matrix
    image = np.arange(8, dtype=np.float32).reshape(4, 2)
    expected = np.array([[0, 1], [2, 4], [6, 9], [12, 16]], np.float32)
    try:
        with place.active():
            product = to_numpy(matrix(place.put(image)))
            total = to_numpy(chain(place.put(image)) * 2).sum()
    except Exception as error:  # the errors of CUDA's libraries share no base class
        raise NoGpu(f"a trial on cuda:{place.gpu_number} failed ({' '.join(str(error).split())[:200]})") from None
    if not (np.allclose(product, expected) and np.isclose(total, 2 * expected.sum(), rtol=1e-2)):
        raise NoGpu(f"a trial on cuda:{place.gpu_number} gave wrong numbers")


def _automatic_gpu(scan: Scan, budget: Budget, kernel: KernelMemory, has_workers: bool) -> Place:
    if scan.place.is_gpu:  # the caller has put the arrays there
        return scan.place
    if scan.place.key != HOST.key:
        raise NoGpu("the scan's arrays are on the CPU, in another library than NumPy")
    if has_workers:
        raise NoGpu("the frames go to workers, which get a GPU only with device cuda")
    place = _gpu_of_projector(scan) or cuda.cupy_gpus()[0]
    _check_job(scan, place, budget)
    budget.gpu_batch_bytes(scan.on(place), kernel.finished * _MASK_SHARE * prod(scan.image_shape))
    return place


def _named_gpu(scan: Scan, asked: str, budget: Budget) -> Place:
    _, _, number = asked.partition(":")
    place = scan.place if scan.place.is_gpu else _gpu_of_projector(scan)
    if place is None or number:
        is_torch = compat.is_torch_namespace((place or scan.place).xp)
        gpus = cuda.torch_gpus() if is_torch else cuda.cupy_gpus()
        if int(number or 0) >= len(gpus):
            raise NoGpu(f"the GPUs here are {', '.join(f'cuda:{gpu.gpu_number}' for gpu in gpus)}")
        place = gpus[int(number or 0)]
    _check_job(scan, place, budget)
    return place


def _gpu_of_projector(scan: Scan) -> Place | None:
    places = (own_gpu(projector) for projector in scan.projectors())
    return next((place for place in places if place is not None), None)


def _check_job(scan: Scan, place: Place, budget: Budget) -> None:
    for projector in scan.projectors():
        reason = why_not_on_gpu(projector, place, stores_weights=_stores_weights(scan, budget))
        if reason is not None:
            raise NoGpu(reason)
    check_gpu(place)


def _stores_weights(scan: Scan, budget: Budget) -> bool:
    return scan.can_store_weights and budget.fits(scan)


def _has_nvidia_driver() -> bool:
    return shutil.which("nvidia-smi") is not None


def _say_why(reason: str, *, is_surprising: bool) -> None:
    message = f"EM runs on the CPU, because {reason}"
    if is_surprising and _has_nvidia_driver():
        warnings.warn(f"{message}. Give device cpu to run without this notice", FallbackWarning, stacklevel=1)
    else:
        _log.info(message)
