"""What a reader is: a module or an object with `sniff`, `Options`, `load` and `describe`.

Another package names it in the entry-point group `pgdk_bridge.readers`. A reader may also have:

FORMAT : str
    What messages call its files, with a hint in brackets: "a scan archive (.npz)".
COMMAND_OPTIONS : dict
    The names of the options that "info", "convert" or "denoise" should offer as flags. A command that is not listed
    offers all of them.
holds(path) -> Content
    What the file holds, found cheaply. A command can then refuse the wrong kind of file before reading it.
load_together(paths, options) -> DynamicImage
    One image from several files that are not one frame or run each, such as the slices of a DICOM series.
load_anatomy(path) -> DynamicImage
    The CT or MR image in a file from which `load` would take only the PET.
sinograms(path, options) -> SinogramStack
    Raw data or a correction as sinograms, for `pgdk convert`.
load_for_calibration(path, options) -> (Scan, dict)
    A scan of a cylinder, and the facts on which its scale depends, for `pgdk calibrate`.

Every reader is imported to build the flags, so it should import what is slow inside its functions.
"""

from enum import Enum
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from ..core import options
from ..core.frames import Frames
from ..io.image import DynamicImage
from ..io.images.nifti_forms import axis_letters

MEMBERS = ("sniff", "Options", "load", "describe")


class Reader(Protocol):
    """The members that every reader has.

    Attributes
    ----------
    Options
        The reader's options. Each field is a keyword of `pgdk_bridge.load`, a flag and a study-file key. Readers that
        share a name share its flag, whose type and help come from the first of them.
    """

    Options: type[options.Options]

    def sniff(self, path: Path) -> bool:
        """Whether `path` is this reader's, judged by its name or first bytes. It may be a folder, or not exist."""

    def load(self, path: Path, options: Any) -> Any:
        """Read raw data as a `Scan`, or an image as a `DynamicImage`. `options` is an instance of `Options`."""

    def describe(self, path: Path, options: Any) -> dict[str, Any]:
        """The facts for `pgdk info`, as plain values fit for JSON, with "format" and "kind" first.

        A key ends in its unit, and None stands for a fact that the file lacks. No person or animal may be named.
        """


class Content(Enum):
    """What a file holds."""

    PET_IMAGE = "PET image"
    OTHER_IMAGE = "CT image or mu map"
    RAW_DATA = "raw data"
    CORRECTION = "correction"


def image_facts(image: DynamicImage) -> dict[str, Any]:
    """The facts of `describe` that any image has: its grid and axes, unit, nuclide, decay state and frames."""
    known = image.acquisition
    return {
        "shape": list(image.data.shape[:3]),
        "voxel_size_mm": np.linalg.norm(image.affine[:3, :3], axis=0).round(6).tolist(),
        "axes": axis_letters(image.affine),
        "units": known.unit,
        "isotope": known.nuclide,
        "half_life_s": known.half_life,
        "injection_s": known.injection_time,
        "injection_doubt": known.injection_doubt,
        "decay_corrected": known.is_decay_corrected,
        "decay_time_s": known.decay_time if known.is_decay_corrected else None,
        "failed_checks": list(known.failed_checks) or None,
        "frames": image.data.shape[3],
        **timing_facts(image.frames),
    }


def console_facts(image: DynamicImage) -> dict[str, Any]:
    """The facts of `describe` for a console's image: its scanner, tracer, dose and weight, then those of any image."""
    known = image.acquisition
    return {
        "manufacturer": image.sidecar.get("Manufacturer"),
        "model": image.sidecar.get("ManufacturersModelName"),
        "tracer": image.sidecar.get("TracerName"),
        "dose_MBq": known.dose and round(known.dose / 1e6, 9),
        "weight_kg": known.body_weight,
        **image_facts(image),
    }


def timing_facts(frames: Frames | None) -> dict[str, Any]:
    """The facts of `describe` that give the frames, in seconds; none if the file has no timing."""
    if frames is None:
        return {}
    return {
        "frames": len(frames),
        "frame_start_s": frames.start.tolist(),
        "frame_duration_s": frames.duration.tolist(),
    }
