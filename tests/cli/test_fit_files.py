"""The tables and atlases that `pgdk fit` reads, and what it may replace."""

import json
from contextvars import Context
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from fit_inputs import AFFINE, BINDING, BY_LABEL, LABELS, image, regions, save, table
from kinetic_truth import SLOW_FRAMES

from pgdk_bridge.core import outputs
from pgdk_bridge.io.image import write_nifti

pytestmark = pytest.mark.usefixtures("fit_folder")
TIMES = SLOW_FRAMES.start, SLOW_FRAMES.end
TRUTH = pytest.approx({"striatum": 3, "cortex": 0.5}, rel=0.01)


def fit_table(pgdk, path, reference="cerebellum", *flags):
    return pgdk("fit", "srtm2", path, "--reference", reference, "--decay-corrected", "-o", "out", *flags)


def test_columns_of_uncertainty_are_no_regions(pgdk):
    titles = "".join(f"\t{name}\t{name}_unc" for name in ("cerebellum", "striatum", "cortex"))
    columns = [values for curve in BINDING for values in (curve, np.sqrt(curve))]
    table("tacs.tsv", f"frame_start(min)\tframe_end(min){titles}", *np.divide(TIMES, 60), *columns)
    assert "not taken for curves: cerebellum_unc, striatum_unc, cortex_unc" in fit_table(pgdk, "tacs.tsv").out
    assert regions("bp") == TRUTH


def test_a_reference_in_a_table_of_its_own(pgdk):
    table("seg.tsv", "frame_start\tframe_end\tstriatum [Bq/mL]\tcortex [Bq/mL]", *TIMES, *BINDING[1:])
    table("ref.tsv", "start[min]\tend[min]\tcerebellum [kBq/mL]", *np.divide(TIMES, 60), BINDING[0] / 1000)
    assert fit_table(pgdk, "seg.tsv", "ref.tsv", "--until", 4800).err == ""
    assert regions("bp") == TRUTH

    table("two.tsv", "frame_start\tframe_end\tpons\tcerebellum", *TIMES, BINDING[2], BINDING[0])
    assert "name one, as in --reference two.tsv:pons" in fit_table(pgdk, "seg.tsv", "two.tsv", "--overwrite").err
    assert fit_table(pgdk, "seg.tsv", "two.tsv:cerebellum", "--overwrite").code == 0
    assert regions("bp") == TRUTH

    table("late.tsv", "frame_start\tframe_end\tcerebellum", *np.add(TIMES, 30), BINDING[0])
    assert (
        "late.tsv: the column 'frame_start' does not match" in fit_table(pgdk, "seg.tsv", "late.tsv", "--overwrite").err
    )


def test_pmods_row_per_region_and_frame(pgdk):
    lines = ["# PMOD_VOI_STATISTICS", "VoiName(Region) [string]\tTime [seconds]\tAveraged [kBq/cc]"]
    for name, curve in zip(("cerebellum", "striatum", "cortex"), BINDING, strict=True):
        lines += [f"{name}\t{time}\t{value}" for time, value in zip(SLOW_FRAMES.mid, curve, strict=True)]
    Path("long.voistat").write_text("\n".join(lines))
    assert fit_table(pgdk, "long.voistat", "cerebellum", "--frames", "12x10,3x20,3x30,3x60,3x150,15x300").err == ""
    assert regions("bp") == TRUTH


def test_no_name_reaches_a_table_as_a_formula(pgdk):
    table("tacs.tsv", "frame_start\tframe_end\tcerebellum\t=1+1\t@SUM(A1)", *TIMES, *BINDING)
    fit_table(pgdk, "tacs.tsv")
    assert list(regions("bp")) == ["'=1+1", "'@SUM(A1)"]
    titles = Path("out/fitted_curves.tsv").read_text().split("\n")[0].split("\t")
    assert titles[2:] == ["'=1+1", "'=1+1_fitted", "'@SUM(A1)", "'@SUM(A1)_fitted"]


@pytest.mark.parametrize("dtype", [np.int32, np.uint32, np.int64, np.float64])
def test_labels_above_the_reach_of_float32(pgdk, dtype):
    write_nifti("pet.nii", image())
    save("atlas.nii", np.where(LABELS, 2_012_782_550 + LABELS.astype(int), 0), dtype=dtype)
    Path("atlas.tsv").write_text("index\tname\n2012782552\tstriatum\n2012782553\tcortex\n")
    assert pgdk("fit", "srtm2", "pet.nii", "--atlas", "atlas.nii", "--reference", 2012782558, "-o", "out").err == ""
    assert regions("bp") == pytest.approx({"striatum": 3, "cortex": 0.5, "2012782558": 0}, abs=0.02)


def test_an_atlas_on_a_finer_grid(pgdk):
    write_nifti("pet.nii", image())
    to_coarse = np.array([[0.5, 0, 0, -0.25], [0, 0.5, 0, -0.25], [0, 0, 0.5, -0.25], [0, 0, 0, 1]])
    save("atlas.nii", np.kron(LABELS, np.ones((2, 2, 2))), AFFINE @ to_coarse)
    done = pgdk("fit", "srtm2", "pet.nii", *BY_LABEL, "-o", "out")
    assert "atlas.nii: is on another grid (14 x 10 x 6 voxels of 0.4 x 0.4 x 0.6 mm), and is resampled" in done.err
    assert regions("voxels") == {"8": 18, "2": 18, "3": 6}
    assert regions("bp") == pytest.approx({"8": 0, "2": 3, "3": 0.5}, abs=0.02)


def test_maps_keep_both_orientations_of_the_image(pgdk):
    write_nifti("pet.nii", image())
    both = nib.Nifti1Image(image().data, AFFINE)
    both.set_sform(AFFINE, 4)
    both.set_qform(AFFINE + 7 * np.eye(4, k=3), 1, update_affine=False)
    nib.save(both, "pet.nii")
    assert pgdk("fit", "srtm2", "pet.nii", *BY_LABEL, "-o", "out").code == 0
    header = nib.load("out/bp.nii.gz").header
    assert (header["sform_code"], header["qform_code"]) == (4, 1)
    np.testing.assert_allclose(header.get_qform(), both.get_qform(), atol=1e-5)
    np.testing.assert_allclose(header.get_sform(), AFFINE, atol=1e-5)


def test_overwrite_removes_only_what_an_earlier_fit_wrote(pgdk):
    write_nifti("pet.nii", image())
    pgdk("fit", "srtm2", "pet.nii", *BY_LABEL, "-o", "out")
    for own in ("flow.nii.gz", "delay.json", "suvr.json"):
        Path("out", own).write_text("mine")
    suvr = "fit", "suv", "pet.nii", *BY_LABEL, "--start", 3600, "--end", 5400, "-o", "out", "--overwrite"
    assert "suvr.json exists, and is no earlier result" in pgdk(*suvr).err
    assert Path("out/bp.nii.gz").exists()

    Path("out/suvr.json").unlink()
    assert pgdk(*suvr, "--mask", "out/r1.nii.gz").code == 0
    written = set(json.loads(Path("out/fit.json").read_text())["files"]) - {"fit.png"}
    assert {file.name for file in Path("out").iterdir()} == written | {"flow.nii.gz", "delay.json", "r1.nii.gz"}


def test_an_input_or_somebody_elses_table_is_never_replaced(pgdk):
    Path("out").mkdir()
    table("out/regions.tsv", "frame_start\tframe_end\tcerebellum\tstriatum\tcortex", *TIMES, *BINDING)
    Path("tacs.tsv").write_bytes(Path("out/regions.tsv").read_bytes())
    assert "is an input and would be replaced" in fit_table(pgdk, "out/regions.tsv", "cerebellum", "--overwrite").err
    assert "is no earlier result" in fit_table(pgdk, "tacs.tsv", "cerebellum", "--overwrite").err
    assert Path("out/regions.tsv").read_bytes() == Path("tacs.tsv").read_bytes()


def test_a_folder_that_another_run_writes_to_is_refused(pgdk):
    write_nifti("pet.nii", image())
    with outputs.locked("out"):
        done = Context().run(pgdk, "fit", "srtm2", "pet.nii", *BY_LABEL, "-o", "out")
    assert "another run is writing there" in done.err
