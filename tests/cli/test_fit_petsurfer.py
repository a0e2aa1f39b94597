"""PetSurfer's files as the inputs of `pgdk fit`."""

import nibabel as nib
import numpy as np
import pytest
from fit_inputs import AFFINE, BINDING, LABELS, image, regions, save
from kinetic_truth import SLOW_FRAMES

pytestmark = pytest.mark.usefixtures("fit_folder")


@pytest.mark.parametrize("reference", ["km.ref.tac.dat", "8"])
def test_an_mgz_atlas_with_times_and_reference_as_one_column(pgdk, reference):
    save("bare.nii", image().data)
    nib.save(nib.MGHImage(LABELS.astype(np.int32), AFFINE), "gtmseg.mgz")
    np.savetxt("time.dat", SLOW_FRAMES.mid, "%g")
    np.savetxt("km.ref.tac.dat", BINDING[0], "%g")
    inputs = "--atlas", "gtmseg.mgz", "--reference", reference, "--frames", "time.dat"
    pgdk("fit", "srtm2", "bare.nii", *inputs, "--decay-corrected", "-o", "out")
    assert regions("bp") == pytest.approx({"2": 3, "3": 0.5, "8": 0}, abs=0.03)
