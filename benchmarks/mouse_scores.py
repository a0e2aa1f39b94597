"""How close reconstructions of the simulated 3D mouse come to its true activity.

    python benchmarks/mouse_scores.py STUDY RESULT [RESULT ...]

STUDY is a folder of `pgdk simulate --inveon mouse`, and each RESULT a folder of `pgdk reconstruct`.
"""

import argparse
from pathlib import Path

import numpy as np

import pgdk_bridge as pb
from pgdk_bridge.io.image import read_nifti, read_volume
from pgdk_bridge.scanners.inveon.files import open_file
from pgdk_bridge.scanners.inveon.geometry import scanner_to_world
from pgdk_bridge.scanners.inveon.options import Assumptions
from pgdk_bridge.simulate.inveon import scores
from pgdk_bridge.simulate.inveon.phantoms import mouse

SHORT_ERROR = "Error in short frames (dB)"
LONG_ERROR = "Error in long frames (dB)"
MIDDLE_ERROR = "Error in 60 s frames (dB)"
BLOOD_PEAK = "Bias of the blood pool's peak (%)"


class MouseTruth:
    """The mouse's activity on a grid in the scanner's axes.

    An uncalibrated image has an arbitrary unit, so the truth is scaled to the total of `osem`, of shape
    (x, y, z, frames), over the whole scan. That is one factor for all voxels and frames.
    """

    def __init__(self, frames, grid, osem):
        phantom = mouse(frames)
        relative = phantom.image(grid)
        self.frames = frames
        self.image = relative * np.float32((osem @ frames.duration).sum() / (relative @ frames.duration).sum())
        self.organs = scores.organ_masks(phantom, grid)
        self.blood_pool = phantom.shares(grid)["blood pool"] > 0.5
        self.short = np.flatnonzero(frames.duration == frames.duration.min())[1:]  # the first frame is nearly empty
        self.middle = np.flatnonzero(frames.duration == 60)
        self.long = np.flatnonzero(frames.duration == frames.duration.max())

    def error(self, image, frames):
        """`scores.short_frame_error` for any frames: squared error over squared truth in dB, averaged over organs."""
        decibels = []
        for organ in self.organs.values():
            true = self.image[organ][:, frames]
            squared_error = (image[organ][:, frames] - true) ** 2
            decibels.append(10 * np.log10(np.mean(squared_error.sum(0) / (true**2).sum(0))))
        return float(np.mean(decibels))

    def bias(self, image, region, frames):
        """How far the region's mean is from the true one in percent, averaged over the frames."""
        return 100 * float(np.mean(image[region][:, frames].mean(0) / self.image[region][:, frames].mean(0) - 1))

    def scores(self, image):
        """Every figure of one image, by its title."""
        peak = self.image[self.blood_pool].mean(0).argmax()
        figures = {
            SHORT_ERROR: self.error(image, self.short),
            MIDDLE_ERROR: self.error(image, self.middle),
            LONG_ERROR: self.error(image, self.long),
            BLOOD_PEAK: self.bias(image, self.blood_pool, [peak]),
        }
        for name, organ in self.organs.items():
            figures[f"Bias of the {name}, short frames (%)"] = self.bias(image, organ, self.short)
            figures[f"Bias of the {name}, long frames (%)"] = self.bias(image, organ, self.long)
        return figures


def score_folder(study, folder):
    """The figures of a result folder's image, and the errors of its OSEM frames."""
    result = read_nifti(folder / "pet.nii.gz")
    osem, _ = read_volume(folder / "osem.nii.gz")
    assume = Assumptions.of(None)
    to_world = scanner_to_world(open_file(study / "mouse.lst", assume).header, assume)
    to_scanner = np.linalg.inv(to_world) @ result.affine
    grid = pb.Grid(osem.shape[:3], np.diag(to_scanner)[:3], origin=to_scanner[:3, 3])
    truth = MouseTruth(result.frames, grid, osem)
    return truth.scores(result.data) | {
        "OSEM's error in short frames (dB)": truth.error(osem, truth.short),
        "OSEM's error in long frames (dB)": truth.error(osem, truth.long),
    }


def print_table(columns):
    """Print {column: {row: number}}. A row that a column lacks stays blank there."""
    rows = list(dict.fromkeys(row for figures in columns.values() for row in figures))
    indent = max(map(len, rows))
    widths = {name: max(len(name), 8) + 2 for name in columns}
    print(" " * indent + "".join(name.rjust(width) for name, width in widths.items()))
    for row in rows:
        cells = {name: f"{figures[row]:.2f}" if row in figures else "" for name, figures in columns.items()}
        print(row.ljust(indent) + "".join(cells[name].rjust(width) for name, width in widths.items()), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("study", type=Path)
    parser.add_argument("results", type=Path, nargs="+")
    given = parser.parse_args()
    print_table({str(folder): score_folder(given.study, folder) for folder in given.results})
