"""Small ECAT 7 and Interfile images of one known scan, and the programs that give a second opinion."""

import os
import shutil
import struct
import subprocess

import nibabel as nib
import numpy as np
import pytest

STORED = np.random.default_rng(0).integers(-50, 30000, (5, 4, 3, 3))
SLOPES = np.array([0.5, 2.0, 0.125])
VALUES = STORED * SLOPES
START = [0, 15, 75]
DURATION = [15, 60, 300]

# Offsets and types from the format's description, so that nibabel's layout is not checked against itself.
_MAIN = {
    "magic": (0, "14s", b"MATRIX72v"),
    "version": (46, "h", 72),
    "system": (48, "h", 962),
    "file_type": (50, "h", 7),
    "scan_start": (62, "I", 1_700_000_000),
    "isotope": (66, "8s", b"C-11"),
    "half_life": (74, "f", 1223.4),
    "tracer": (78, "32s", b"raclopride Quixley\0old text"),
    "calibration": (144, "f", 1.0),
    "calibrated": (148, "h", 1),
    "patient_id": (166, "16s", b"PID90210"),
    "patient_name": (182, "32s", b"Quixley, Zebedee"),
    "sex": (214, "1s", b"U"),
    "height": (220, "f", 0.0),
    "weight": (224, "f", 72.5),
    "orientation": (330, "h", 3),
    "n_frames": (354, "h", 3),
    "dose_start": (454, "I", 1_700_000_010),
    "dose": (458, "f", 185e6),
    "unit": (466, "32s", b"Bq/cc"),
}


def write_ecat(path, *, order=(0, 1, 2), ids=None, processing=0x383, decay_to=0, **main):
    """The frames are stored in `order`. `ids` replaces their matrix numbers, and `main` fields of the main header."""
    content = bytearray(1024)
    for name, (offset, code, default) in _MAIN.items():
        struct.pack_into(">" + code, content, offset, main.get(name, default))
    struct.pack_into(">4i", content, 512, 31 - len(order), 2, 0, len(order))
    for row, frame in enumerate(order):
        block = len(content) // 512 + 1
        number = ids[row] if ids else 0x01010001 + frame
        struct.pack_into(">4i", content, 528 + 16 * row, number, block, block + 1, 1)
        decay = 2 ** ((START[frame] + DURATION[frame] / 2 - decay_to) / 1223.4) if processing & 512 else 1
        subheader = bytearray(512)
        struct.pack_into(">5h", subheader, 0, 6, 3, *STORED.shape[:3])
        struct.pack_into(">f", subheader, 26, SLOPES[frame])
        struct.pack_into(">3f2I", subheader, 34, 0.2, 0.3, 0.4, 1000 * DURATION[frame], 1000 * START[frame])
        struct.pack_into(">fI", subheader, 80, decay, processing)
        content += subheader + STORED[..., frame].T.astype(">i2").tobytes().ljust(512, b"\0")
    path.write_bytes(content)
    return path


STIR_HEADER = """!INTERFILE  :=
!imaging modality := PET
name of data file := pet.v
patient name := Quixley^Zebedee
radiopharmaceutical := FDG for Quixley
radionuclide name[1] := ^18^Fluorine
radionuclide halflife (sec)[1] := 6586.2
patient orientation := head_in
patient rotation := supine
!type of data := PET
imagedata byte order := BIGENDIAN
!PET data type := Image
!number format := signed integer
!number of bytes per pixel := 2
number of dimensions := 3
matrix axis label [1] := x
!matrix size [1] := 5
scaling factor (mm/pixel) [1] := 2
!matrix size [2] := 4
scaling factor (mm/pixel) [2] := 3 ; a comment
!matrix size [3] := 3
scaling factor (mm/pixel) [3] := 4
first pixel offset (mm) [1] := -4
first pixel offset (mm) [2] := -6
first pixel offset (mm) [3] := 0
number of time frames := 3
image duration (sec)[1] := 15
image relative start time (sec)[1] := 0
image duration (sec)[2] := 60
image relative start time (sec)[2] := 15
image duration (sec)[3] := 300
image relative start time (sec)[3] := 75
image scaling factor[1] := 0.5
image scaling factor[2] := 2
image scaling factor[3] := {0.125, 0.125, 0.125}
data offset in bytes[2] := 120
data offset in bytes[3] := 240
quantification units := Bq/cc
!END OF INTERFILE :=
"""


def write_interfile(path, header=STIR_HEADER):
    (path.parent / "pet.v").write_bytes(STORED.T.astype(">i2").tobytes())
    path.write_text(header)
    return path


def run_program(name, *arguments, folder):
    if shutil.which(name) is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
    subprocess.run([name, *map(str, arguments)], cwd=folder, check=True, capture_output=True)


def in_patient_axes(data, affine):
    """The values and the affine, with the axes turned to run right, forward and up."""
    image = nib.as_closest_canonical(nib.Nifti1Image(np.asarray(data), affine))
    return image.get_fdata(), image.affine
