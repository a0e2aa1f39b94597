"""`pgdk fit suv` on a uniform body whose SUV by weight is 1: 70 MBq in 70 kg, an hour after the injection."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from dicom_files import HALF_LIFE, Truth, changed, classic_series, save, tracers
from image_files import write_ecat
from sidecar_files import save as save_nifti
from sidecar_files import timing

import pgdk_bridge as pb

AFTER_AN_HOUR = 1000 * 0.5 ** (3600 / HALF_LIFE)
# For 70 kg and 175 cm, worked out by hand from the published formulae, in kg or in 1000 cm2.
SIZES = [
    ("lbm", "M", 57.8),
    ("lbmjames128", "M", 56.52),
    ("lbmjames128", "F", 51.22),
    ("lbmjanma", "M", 55.857),
    ("lbmjanma", "F", 45.197),
    ("ibw", "M", 72.38),
    ("ibw", "O", 69.405),
    ("bsa", "F", 18.481),
]
CONVERTED = {
    "AcquisitionTime": "10:00:00",
    "RadionuclideTotalDose": 70e6,
    "RadionuclideHalfLife": HALF_LIFE,
    "PatientWeight": 70,
    "Units": "BQML",
    "DecayCorrection": "START",
}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def dicom(value=AFTER_AN_HOUR, *, tracer=None, **header):
    truth = Truth(duration=(300,), activity=np.full((5, 4, 3, 1), value))
    datasets = changed(classic_series("ge", truth), **{"PatientWeight": 70, "DecayFactor": None} | header)
    injected = {"RadiopharmaceuticalStartDateTime": "20240229091500", "RadiopharmaceuticalStartTime": "091500"}
    changed(tracers(datasets), **{"RadionuclideTotalDose": 70e6} | injected | (tracer or {}))
    return save(Path("in"), datasets)


@pytest.fixture
def suv(pgdk):
    def run(source, *flags, name="suv"):
        done = pgdk("fit", "suv", source, *flags, "-o", "out", "--overwrite")
        assert done.code == 0, done.err
        return nib.load(f"out/{name}.nii.gz").get_fdata().squeeze()

    return run


@pytest.fixture
def refusal(pgdk):
    def run(source, *flags):
        done = pgdk("fit", "suv", source, *flags, "-o", "refused")
        assert done.code == 2
        return " ".join(done.err[done.err.index("error:") :].split())

    return run


@pytest.mark.parametrize(("kind", "sex", "size"), SIZES)
def test_each_type_of_suv_from_the_files_height_and_sex(suv, kind, sex, size):
    np.testing.assert_allclose(suv(dicom(PatientSize=1.75, PatientSex=sex), "--suv-type", kind), size / 70, rtol=2e-4)


@pytest.mark.parametrize(("kind", "sex", "size"), SIZES)
def test_dicom_in_each_type_of_suv_gives_that_by_weight(suv, kind, sex, size):
    units = "CM2ML" if kind == "bsa" else "GML"
    folder = dicom(size / 70, Units=units, SUVType=kind.upper(), PatientSize=1.75, PatientSex=sex)
    np.testing.assert_allclose(suv(folder), 1, rtol=2e-4)


def test_height_and_sex_reach_no_output_and_are_then_asked_for(pgdk, suv, refusal):
    folder = dicom(51.22 / 70, Units="GML", SUVType="LBMJAMES128", PatientSize=1.75, PatientSex="F")
    assert pgdk("convert", folder, "-o", "pet.nii").code == 0
    assert "--body-height in cm, or keep it with --suv-type lbmjames128" in refusal("pet.nii")
    assert "give --sex" in refusal("pet.nii", "--body-height", 175)
    np.testing.assert_allclose(suv("pet.nii", "--suv-type", "LBMJAMES128"), 51.22 / 70, rtol=2e-4)
    np.testing.assert_allclose(suv("pet.nii", "--body-height", 175, "--sex", "female"), 1, rtol=2e-4)
    written = "".join(path.read_text() for path in Path().rglob("*.json")).lower()
    assert not any(word in written for word in ("height", "sex", "patientsize"))


def test_a_converters_sidecar_and_ecat_give_the_type_the_height_and_the_sex(suv):
    facts = CONVERTED | timing(0, 300) | {"Units": "GML", "SUVType": "IBW", "PatientSize": 1.75, "PatientSex": "M"}
    np.testing.assert_allclose(suv(save_nifti(Path("pet.nii"), np.full((2, 2, 2), 72.38 / 70), facts)), 1, rtol=1e-5)
    known = pb.load(write_ecat(Path("pet.v"), height=175, sex=b"F")).acquisition
    assert (known.body_height, known.sex) == (175, "F")


def test_an_image_without_attenuation_correction_has_no_suv(refusal):
    assert "not corrected for attenuation" in refusal(dicom(CorrectedImage=["DECY", "NORM"]))


def test_of_two_times_of_injection_both_are_named_and_the_user_chooses(suv, refusal):
    folder = dicom(tracer={"RadiopharmaceuticalStartDateTime": "20240229081500"})
    assert all(words in refusal(folder) for words in ("08:15:00", "09:15:00", "--injection-time"))
    np.testing.assert_allclose(suv(folder, "--injection-time", "09:15:00"), 1, rtol=2e-4)


def test_an_injection_days_before_needs_its_date(suv, refusal):
    tracer = {"RadionuclideCodeSequence": None, "RadionuclideHalfLife": 282276}
    folder = dicom(1000 * 0.5 ** (73 * 3600 / 282276), tracer=tracer | {"RadiopharmaceuticalStartDateTime": None})
    assert "no usable date" in refusal(folder)
    assert "add the date" in refusal(folder, "--injection-time", "09:15:00")
    for typed in ("2024-02-26T09:15", "-73h"):
        np.testing.assert_allclose(suv(folder, "--injection-time", typed), 1, rtol=2e-4)


@pytest.mark.parametrize("own_timing", [{}, timing([0, 300], [300, 300])])
def test_frames_that_count_from_the_injection_move_the_decay_time_with_them(suv, refusal, own_timing):
    image = save_nifti(Path("pet.nii"), np.full((2, 2, 2, 2), AFTER_AN_HOUR), CONVERTED | own_timing)
    Path("frames.tsv").write_text("start[s]\tend[s]\n3600\t3900\n3900\t4200\n")
    flags = ("--frames", "frames.tsv", "--start", 3600)
    assert "give --injection-time" in refusal(image, *flags)
    assert "give --injection-time" in refusal(image, *flags[:2], "--start", 0)
    np.testing.assert_allclose(suv(image, *flags, "--injection-time", 0), 1, rtol=1e-5)


def test_the_time_of_the_injection_and_of_the_decay_correction_are_asked_for(suv, refusal):
    image = save_nifti(Path("pet.nii"), np.full((2, 2, 2), AFTER_AN_HOUR), CONVERTED | timing(0, 300))
    assert "give --injection-time" in refusal(image)
    np.testing.assert_allclose(suv(image, "--injection-time", "09:00:00"), 1, rtol=1e-5)
    facts = CONVERTED | timing(0, 300) | {"DecayCorrection": None, "ImageDecayCorrected": True, "InjectionStart": -3600}
    save_nifti(image, np.full((2, 2, 2), AFTER_AN_HOUR), facts)
    assert "give --decay-time" in refusal(image)
    np.testing.assert_allclose(suv(image, "--decay-time", 3600), 1, rtol=1e-5)


def test_a_cropped_series_has_the_suv_of_the_whole(suv):
    np.testing.assert_allclose(suv(dicom(NumberOfSlices=8)), 1, rtol=2e-4)


def test_a_window_takes_whole_passes_and_what_it_did_not_see_is_nan(suv, refusal):
    values = np.full((2, 2, 2, 3), AFTER_AN_HOUR) * [5, 1, 1]
    values[0, 0, 0, 2] = values[1, 1, 1, 0] = np.nan
    facts = CONVERTED | timing([0, 200, 400], [200] * 3) | {"InjectionStart": -3600}
    facts |= {"SliceDelay": [[0, 100]] * 3, "SliceDuration": [[100, 100]] * 3}
    image = save_nifti(Path("pet.nii"), values, facts)
    assert "cuts the pass from 3600 to 3800 s" in refusal(image, "--start", 3700)
    np.testing.assert_allclose(suv(image, "--start", 3800), values[..., 2] / AFTER_AN_HOUR, rtol=1e-5)


def test_suvr_of_one_frame_needs_no_timing(suv, refusal):
    values = np.ones((2, 2, 2)) * [4, 10]
    save_nifti(Path("reference.nii"), values == 4)
    ratio = suv(save_nifti(Path("pet.nii"), values), "--reference", "reference.nii", name="suvr")
    np.testing.assert_allclose(ratio, values / 4)
    assert "no timing" in refusal("pet.nii", "--reference", "reference.nii", "--start", 60)


def test_suv_without_timing_needs_values_that_are_corrected_for_decay(suv, refusal):
    facts = {"Units": "Bq/mL", "TracerRadionuclide": "C11", "InjectionStart": -3600, "ImageDecayCorrectionTime": 0}
    values, flags = np.full((2, 2, 2), AFTER_AN_HOUR), ("--dose", 70, "--body-weight", 70)
    image = save_nifti(Path("pet.nii"), values, facts | {"ImageDecayCorrected": False})
    assert "give --frames" in refusal(image, *flags)
    save_nifti(image, values, facts | {"ImageDecayCorrected": True})
    np.testing.assert_allclose(suv(image, *flags), 1, rtol=5e-3)
