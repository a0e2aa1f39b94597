"""Motion correction and an MR guide in 3D, on list-mode scans of a real brain's anatomy.

python benchmarks/motion_and_guide.py FILE.npz --seeds 0 1

FILE.npz holds the MNI template, as `moving_head.head_from` describes. Each seed takes five jobs.
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import moving_head
import nibabel as nib
import numpy as np
from moving_head import EARLY, FWHM, LATE, MOVES
from scipy.spatial.transform import Rotation

import pgdk_bridge as pb

GUIDE_OFFSET_MM = np.array([1.2, -1.2, 1.06])  # 2 mm in all
# Each job's scan, and its options. A guide is named by its file.
JOBS = {
    "still": ("still", {}),
    "still, guided": ("still", {"guide": "t1.nii"}),
    "still, guide 2 mm off": ("still", {"guide": "t1_off.nii"}),
    "moved": ("moved", {"motion": "none"}),
    "moved, corrected": ("moved", {}),
}


def write_guides(folder, head, seed):
    t1 = moving_head.noisy_t1(head, seed)
    affine = np.array(moving_head.grid_of(1).affine)
    nib.save(nib.Nifti1Image(t1, affine), folder / "t1.nii")
    affine[:3, 3] += GUIDE_OFFSET_MM
    nib.save(nib.Nifti1Image(t1, affine), folder / "t1_off.nii")


def image_scores(image, truth, masks):
    """The error of the head in dB, and small regions in percent of the truth."""

    def error_db(frames):
        found, true = image[masks["head"]][:, frames], truth[masks["head"]][:, frames]
        return 10 * np.log10(np.mean(np.nansum((found - true) ** 2, 0) / (true**2).sum(0)))

    def percent(region):
        return 100 * image[masks[region]][:, LATE].mean() / truth[masks[region]][:, LATE].mean()

    errors = {"early dB": error_db(EARLY), "late dB": error_db(LATE)}
    return errors | {"lesion %": percent("lesion"), "MR only %": percent("mr_only")}


def pose_errors(found, true):
    """Those of the worst frame. The shift is that of the image's middle."""
    turns = Rotation.from_matrix(found[:, :3, :3]) * Rotation.from_matrix(true[:, :3, :3]).inv()
    shifts = np.linalg.norm(found[:, :3, 3] - true[:, :3, 3], axis=1)
    return {"worst mm": shifts.max(), "worst degrees": np.degrees(turns.magnitude().max())}


def run_seed(head, seed, folder, given):
    truth, masks = head.activity(given.voxel), head.masks(given.voxel)
    poses = {"still": moving_head.true_poses({}), "moved": moving_head.true_poses(MOVES)}
    write_guides(folder, head, seed)
    scans = {}
    for job in given.jobs:
        case, options = JOBS[job]
        if case not in scans:
            scans = {case: moving_head.list_mode_scan(head, poses[case], given.voxel, given.events, seed)}
        options = {name: folder / value if name == "guide" else value for name, value in options.items()}
        start = time.perf_counter()
        result = pb.reconstruct(scans[case], psf=FWHM, subsets=given.subsets, **options)
        seconds = time.perf_counter() - start
        scores = image_scores(result.image, truth, masks)
        scores |= {"seconds": seconds, "looking %": 100 * result.record["seconds"]["motion"] / seconds}
        if result.motion is not None:
            scores |= pose_errors(result.motion, poses[case])
        show(f"seed {seed}, {job}", scores)
        for message in result.record["warnings"]:
            print(f"    warning: {message}")
        if given.keep:
            result.save(given.keep / f"{job.replace(',', '').replace(' ', '_')}_{seed}", overwrite=True)
        yield job, scores


def show(title, scores):
    print(f"{title}: {', '.join(f'{name} {value:.2f}' for name, value in scores.items())}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("anatomy", type=Path)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--jobs", nargs="+", choices=list(JOBS), default=list(JOBS))
    parser.add_argument("--events", type=float, default=2e7)
    parser.add_argument("--voxel", type=int, choices=[2, 3, 4], default=4, help="in mm")
    parser.add_argument("--subsets", type=int, default=128, help="16, as reconstruct has, takes four times as long")
    parser.add_argument("--keep", type=Path, help="a folder for the results")
    given = parser.parse_args()
    warnings.simplefilter("ignore", pb.InputWarning)
    head = moving_head.head_from(given.anatomy)
    found = {job: [] for job in given.jobs}
    for seed in given.seeds:
        with tempfile.TemporaryDirectory() as folder:
            for job, scores in run_seed(head, seed, Path(folder), given):
                found[job].append(scores)
    for job, runs in found.items():
        show(f"mean, {job}", {name: np.mean([run[name] for run in runs]) for name in runs[0]})


if __name__ == "__main__":
    main()
