"""DeepKernel: weights from features that a U-Net learns (Li and Wang, 2022)."""

from types import ModuleType
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.checks import squeezed, whole_number
from ..core.errors import InputError
from .composites import checked_noisy, composite_neighbourhood
from .features import checked_frames
from .kernel import Kernel


def deep_kernel(
    composites: Array,
    noisy: Array,
    *,
    neighbours: int = 100,
    window: int | None = 11,
    mask: Any = None,
    steps: int = 300,
    seed: int = 0,
    device: Any = None,
    spatial_ndim: int | None = None,
) -> Kernel:
    """The DeepKernel, from the same images and over the same neighbours as `pgd_kernel`. It needs PyTorch.

    Parameters
    ----------
    steps, seed
        The steps of Adam, at a rate of 1e-3, and the seed of the U-Net's first weights.
    device
        Where to train: "cpu" or a CUDA device. By default CUDA, if PyTorch finds it.

    Notes
    -----
    A U-Net turns the composites z into 16 features f per voxel. Row j is the softmax, over its neighbours i, of minus
    the root mean square of f_j - f_i. Training minimises equation 4, |z - K noisy|^2.
    """
    torch = require_torch()
    from .deep_training import train_weights

    composites = checked_frames("composites", composites, spatial_ndim)
    noisy = checked_noisy(noisy, composites)
    steps, seed = whole_number("steps", steps, minimum=1), whole_number("seed", seed, minimum=0)
    device = _checked_device(torch, device)
    near = composite_neighbourhood(composites, neighbours, window, mask)
    region, unit = near.region, np.abs(composites).max()

    shape, voxels = _box_around(near.neighbours[near.neighbours >= 0], region.shape)
    in_box = np.full(len(near.features), -1, np.int32)
    in_box[voxels] = np.arange(len(voxels))
    weights = train_weights(
        near.features[voxels].reshape(*shape, -1) / (np.abs(near.features).max() or np.float32(1)),
        in_box[region.rows],
        np.where(near.neighbours >= 0, in_box[near.neighbours], -1),
        region.crop(composites)[voxels] / unit,
        region.crop(noisy)[voxels] / unit,
        steps=steps,
        seed=seed,
        device=device,
    )
    settings = {"method": "deepkernel", **near.settings, "steps": steps, "seed": seed}
    return region.kernel(near.neighbours, weights, settings)


def require_torch() -> ModuleType:
    try:
        import torch
    except ImportError:
        raise InputError("DeepKernel needs PyTorch, which is not installed: pip install torch") from None
    return torch


def _checked_device(torch: ModuleType, device: Any) -> Any:
    n_gpus = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if device is None:
        device = "cuda" if n_gpus else "cpu"
    known = ["cpu", *["cuda"] * bool(n_gpus), *(f"cuda:{i}" for i in range(n_gpus))]
    if str(device) not in known:
        raise InputError(f"device must be one that PyTorch finds here ({', '.join(known)}), found {device!r}")
    return torch.device(device)


def _box_around(voxels: np.ndarray, shape: tuple[int, ...]) -> tuple[tuple[int, ...], np.ndarray]:
    """The shape, of two or three axes, and the voxels of the smallest box that holds `voxels`: all the U-Net sees."""
    used = np.zeros(shape, bool)
    used.ravel()[voxels] = True
    box = tuple(slice(index.min(), index.max() + 1) for index in used.nonzero())
    inside = np.arange(used.size).reshape(shape)[box]
    sides = squeezed(inside.shape)
    return (1,) * (2 - len(sides)) + sides, inside.ravel()
