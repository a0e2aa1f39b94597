"""DeepKernel: weights from features that a U-Net learns (Li and Wang, 2022)."""

from types import ModuleType
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.checks import squeezed, whole_number
from ..core.errors import InputError
from .composites import checked_noisy, composite_neighbourhood
from .kernel import Kernel
from .sampling import AUTO


def deep_kernel(
    composites: Array,
    noisy: Array,
    *,
    neighbours: int | str = AUTO,
    window: int | str | None = AUTO,
    mask: Any = None,
    steps: int = 300,
    seed: int = 0,
    device: Any = None,
    spatial_ndim: int | None = None,
    voxel_size: Any = None,
    resolution: float | None = None,
    guide: Any = None,
) -> Kernel:
    """Train the DeepKernel, from the same images and over the same neighbours as `pgd_kernel`. It needs PyTorch.

    Parameters
    ----------
    composites : array of shape (*image_shape, n_composites), or image from `load`
        Long frames with many counts, as activity in any unit. The image has two or three axes.
    noisy : array, shape (*image_shape, n_composites)
        The same frames from about a tenth of the counts, scaled to the same activity.
    neighbours : int or "auto"
        The number of voxels that each voxel draws on, itself included. "auto" is 100, or down to 50 for coarse voxels.
    window : int, None or "auto"
        The side of the search window in voxels, which must be odd. 0 or None is the whole image.
        "auto" is 11, or less for coarse voxels.
    mask : array of shape image_shape, "robust" or "otsu", optional
        The voxels to compute rows for; the others pass through unchanged. In an image, anything but 0 is inside. The
        default is "robust", and "otsu" is the paper's rule.
    steps : int
        The number of steps of Adam, at a learning rate of 1e-3.
    seed : int
        Chooses the U-Net's first weights.
    device : str or torch.device, optional
        Where to train: "cpu" or a CUDA device. The default is CUDA, if PyTorch finds it.
    spatial_ndim : 2 or 3, optional
        The number of spatial axes. 2 confirms that an array of three axes is a 2D image with frames.
    voxel_size : float, one per axis, Grid or projector, optional
        In mm. With it, the search window is equally wide in mm along every axis, and "auto" follows the voxels' size.
        A loaded image brings its own.
    resolution : float, optional
        The FWHM of the image's blur in mm. It is taken to be at least two voxels or 4.5 mm, whichever is less.
    guide : array of shape image_shape, optional
        An MR or CT image on the same grid, in any unit, with NaN where it is not known. Neighbours that are alike in
        it weigh more. It is moved onto the frames if it is off. One that fits nowhere draws a warning.

    Returns
    -------
    Kernel
        An operator on images of `image_shape`. Its weights are 0 or more, and each row sums to 1.

    Notes
    -----
    A U-Net turns the composites z into 16 features f per voxel. Row j is the softmax, over its neighbours i, of minus
    the root mean square of f_j - f_i. Training minimises equation 4, |z - K noisy|^2.
    """
    torch = require_torch()
    from .deep_training import train_weights

    steps = whole_number("steps", steps, minimum=1)
    seed = whole_number("seed", seed, minimum=0)
    device = _checked_device(torch, device)
    near = composite_neighbourhood(composites, neighbours, window, mask, spatial_ndim, voxel_size, resolution, guide)
    composites, noisy = near.composites, checked_noisy(noisy, near.composites)
    region = near.region

    # The U-Net sees only the box around the voxels that some row draws on, so voxels are numbered anew.
    is_neighbour = near.neighbours >= 0
    box_shape, voxels = _box_around(near.neighbours[is_neighbour], region.shape)
    number_in_box = np.full(region.size, -1, np.int32)
    number_in_box[voxels] = np.arange(len(voxels))
    feature_unit = np.abs(near.features).max() or np.float32(1)
    activity_unit = np.abs(composites).max()
    weights = train_weights(
        image=near.features[voxels].reshape(*box_shape, -1) / feature_unit,
        rows=number_in_box[region.rows],
        neighbours=np.where(is_neighbour, number_in_box[near.neighbours], -1),
        reference=region.crop(composites)[voxels] / activity_unit,
        noisy=region.crop(noisy)[voxels] / activity_unit,
        steps=steps,
        seed=seed,
        device=device,
    )
    return near.kernel(weights, "deepkernel", steps=steps, seed=seed, device=str(device))


def require_torch() -> ModuleType:
    """Import PyTorch, or say how to install it."""
    try:
        import torch
    except ImportError:
        raise InputError("DeepKernel needs PyTorch, which is not installed: pip install torch") from None
    return torch


def _checked_device(torch: ModuleType, device: Any) -> Any:
    n_gpus = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if device is None:
        device = "cuda" if n_gpus else "cpu"
    known = ["cpu"]
    if n_gpus:
        known.append("cuda")
        known.extend(f"cuda:{number}" for number in range(n_gpus))
    if str(device) not in known:
        raise InputError(f"device must be one that PyTorch finds here ({', '.join(known)}), found {device!r}")
    return torch.device(device)


def _box_around(voxels: np.ndarray, shape: tuple[int, ...]) -> tuple[tuple[int, ...], np.ndarray]:
    """The smallest box that holds `voxels`: its shape, with two or three axes, and the numbers of all its voxels."""
    used = np.zeros(shape, bool)
    used.ravel()[voxels] = True
    box = tuple(slice(index.min(), index.max() + 1) for index in used.nonzero())
    inside = np.arange(used.size).reshape(shape)[box]
    sides = squeezed(inside.shape)
    return (1,) * (2 - len(sides)) + sides, inside.ravel()
