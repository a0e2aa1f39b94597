"""A slab of a brain with a slow or a fast C-11 tracer, as a console's OSEM shows it, and its fit."""

from pathlib import Path

import nibabel as nib
import numpy as np
from kinetic_truth import frame_means
from scipy import ndimage

import pgdk_bridge as pb
from pgdk_bridge.fitting.options import FitSource
from pgdk_bridge.fitting.run import run_fit
from pgdk_bridge.io.image import DynamicImage, write_nifti
from pgdk_bridge.kinetics.registry import kinetic_models
from pgdk_bridge.simulate.scan import simulate_scan

FRAMES = pb.Frames.parse("4x30,4x120,16x300")
PLANES = 12
STRIATUM, CEREBELLUM = 3, 4
# k2' per minute, and the BP of cortex, white matter, striatum and cerebellum.
TRACERS = {"slow": (0.05, (0.2, 0.1, 1.3, 0)), "fast": (0.3, (0.4, 0.1, 3, 0))}
R1 = (0.9, 0.4, 1, 1)
NO_NOISE = 1e11


def _labels():
    x, y = np.indices((40, 40)) - 19.5
    plane = np.zeros(x.shape, np.int16)
    for label, (across, along, width, length) in enumerate(
        [(0, 0, 15, 18), (0, 3, 11, 11), (5, 5, 3, 5), (0, -12, 9, 5)]
    ):
        plane[np.hypot((np.abs(x) - across) / width, (y - along) / length) < 1] = label + 1
    return np.repeat(plane[..., None], PLANES, axis=2)


LABELS = _labels()


def console_image(tracer, counts, seed=0):
    """3 iterations of 8 subsets in each plane, and a Gaussian filter with an FWHM of 1.4 voxels."""
    k2prime, bp = TRACERS[tracer]
    curves = [
        frame_means(FRAMES, lambda t, r1=r1, k2a=r1 * k2prime / (1 + each): r1 * np.exp(-k2a * t / 60), step=0.5)
        for r1, each in zip(R1, bp, strict=True)
    ]
    activity = np.array([np.zeros(len(FRAMES)), *curves])[LABELS]
    # The planes are scanned as further frames, each as much shorter as decay leaves it fewer counts.
    lengths = np.tile(FRAMES.duration * 0.5 ** (FRAMES.mid / 1223.4), PLANES)
    frames = pb.Frames(np.cumsum(lengths) - lengths, lengths)
    scan = simulate_scan(activity.reshape(40, 40, -1), frames, counts=counts, seed=seed)
    osem = pb.reconstruct(scan, method="osem", subsets=8, iterations=3, motion="none").image.reshape(activity.shape)
    filtered = ndimage.gaussian_filter(osem, (0.6, 0.6, 0.6, 0), mode="nearest")
    return DynamicImage(filtered, np.diag([2.0, 2, 2, 1]), FRAMES, {"ImageDecayCorrected": True, "InjectionStart": 0})


def striatal_bp(image, model, folder, *, has_atlas=True, **options):
    """BP from the region's curve, and the mean and the median of its voxels. Without the atlas, masks stand in."""
    folder = Path(folder)
    write_nifti(folder / "pet.nii", image)
    for name, volume in {"atlas": LABELS, "reference": LABELS == CEREBELLUM}.items():
        nib.save(nib.Nifti1Image(volume.astype(np.int16), image.affine), folder / f"{name}.nii")
    source = FitSource.parse({"path": folder / "pet.nii", "atlas" if has_atlas else "mask": folder / "atlas.nii"})
    reference = str(folder / "reference.nii")
    fit = run_fit(
        kinetic_models()[model], source, folder / "out", input_name=reference, options=options, overwrite=True
    )
    voxels = fit.volume("bp")[LABELS == STRIATUM]
    of_curve = fit.fit.prepared.fit(image.data[LABELS == STRIATUM].mean(axis=0))["bp"]
    return np.array([of_curve, voxels.mean(), np.median(voxels)])
