"""An atlas and a mask follow the guide that they were drawn on."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from fit_inputs import AFFINE, BY_LABEL, LABELS, image, regions, save

from pgdk_bridge.io.image import write_nifti

ONTO_PET = np.eye(4)
ONTO_PET[:3, 3] = 1.6, -0.8, 0
FINE = np.kron(LABELS, np.ones((2, 2, 1), int))
OFF = np.linalg.inv(ONTO_PET) @ AFFINE
FINE_OFF = OFF @ [[0.5, 0, 0, -0.25], [0, 0.5, 0, -0.25], [0, 0, 1, 0], [0, 0, 0, 1]]
GUIDE = {"Transform": ONTO_PET.tolist(), "Shape": FINE.shape, "Affine": FINE_OFF.tolist()}
TRUE_BP = pytest.approx({"8": 0, "2": 3, "3": 0.5}, abs=0.02)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_nifti("pet.nii", image(AnatomicalGuide=GUIDE))


def test_files_on_the_guides_grid_follow_it_and_those_on_the_images_stay(pgdk):
    flipped = nib.Nifti1Image(FINE.astype(np.int16), FINE_OFF).as_reoriented([[1, -1], [0, 1], [2, 1]])
    nib.save(flipped, "atlas.nii")
    save("on_guide.nii", FINE == 8, FINE_OFF)
    save("on_image.nii", LABELS == 8)
    for reference in ("8", "on_guide.nii", "on_image.nii"):
        done = pgdk("fit", "srtm2", "pet.nii", *BY_LABEL[:3], reference, "-o", "out", "--overwrite")
        assert done.code == 0 and "atlas.nii is moved onto the image with the guide" in done.out
        assert regions("bp") == TRUE_BP and regions("voxels") == {"8": 18, "2": 18, "3": 6}


def test_an_atlas_on_a_third_grid_needs_to_be_told(pgdk):
    save("atlas.nii", LABELS, OFF)
    done = pgdk("fit", "srtm2", "pet.nii", *BY_LABEL, "-o", "out")
    assert done.code != 0 and "--atlas-transform guide" in done.err
    np.savetxt("moved.txt", ONTO_PET)
    for given in ("guide", "moved.txt", "1.6,-0.8,0"):
        assert (
            pgdk("fit", "srtm2", "pet.nii", *BY_LABEL, "--atlas-transform", given, "-o", "out", "--overwrite").code == 0
        )
        assert regions("bp") == TRUE_BP
    save("atlas.nii", FINE, ONTO_PET @ FINE_OFF)
    assert pgdk("fit", "srtm2", "pet.nii", *BY_LABEL, "--atlas-transform", "none", "-o", "out", "--overwrite").code == 0
    assert regions("bp") == TRUE_BP
    assert json.loads(Path("out/fit.json").read_text())["options"]["atlas_transform"] == "none"


def test_there_is_no_guide_to_follow(pgdk):
    write_nifti("pet.nii", image())
    save("atlas.nii", LABELS)
    done = pgdk("fit", "srtm2", "pet.nii", *BY_LABEL, "--atlas-transform", "guide", "-o", "out")
    assert done.code != 0 and "names no guide that was moved" in done.err
