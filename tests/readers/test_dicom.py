"""DICOM series against the scan that they were written from, and against dcm2niix."""

import json
import shutil
from datetime import datetime

import nibabel as nib
import numpy as np
import pytest
from dicom_files import (
    HALF_LIFE,
    SECRETS,
    VENDORS,
    Truth,
    changed,
    classic_series,
    enhanced_series,
    save,
    tracers,
)
from image_files import in_patient_axes, run_program
from pydicom import uid

import pgdk_bridge as pb
from pgdk_bridge.readers.loading import is_readable, load_image
from pgdk_bridge.workflow.info import describe

TRUTH = Truth()
OBLIQUE = (0.8, 0.6, 0, -0.48, 0.64, 0.6)


def assert_is(image, truth=TRUTH, *, atol=0.011):
    np.testing.assert_allclose(image.data, truth.values, atol=truth.values.max() / 30000)
    np.testing.assert_allclose(image.frames.start, truth.start - truth.start[0], atol=atol)
    np.testing.assert_allclose(image.frames.duration, truth.duration)
    for voxel in [(0, 0, 0), (4, 0, 0), (0, 3, 0), (1, 2, 2)]:
        np.testing.assert_allclose((image.affine @ [*voxel, 1])[:3], truth.place(*voxel) * [-1, -1, 1], atol=1e-3)


@pytest.fixture
def load(tmp_path):
    return lambda datasets, **options: pb.load(save(tmp_path, datasets), **options)


@pytest.mark.parametrize("vendor", VENDORS)
def test_each_vendor_gives_the_voxels_place_and_timing_of_dcm2niix(vendor, tmp_path):
    truth = Truth(orientation=(-1, 0, 0, 0, 1, 0) if vendor == "inveon" else OBLIQUE, gap_before_last=90)
    image = pb.load(save(tmp_path / "in", classic_series(vendor, truth)))
    assert_is(image, truth)
    run_program("dcm2niix", "-f", "theirs", "-z", "n", "-o", ".", "in", folder=tmp_path)
    theirs = nib.load(tmp_path / "theirs.nii")
    their_values, their_affine = in_patient_axes(theirs.get_fdata(), theirs.affine)
    our_values, our_affine = in_patient_axes(image.data, image.affine)
    np.testing.assert_allclose(our_values, their_values, rtol=1e-5)
    np.testing.assert_allclose(our_affine, their_affine, atol=1e-3)
    sidecar = json.loads((tmp_path / "theirs.json").read_text())
    np.testing.assert_allclose(image.frames.start, sidecar["FrameTimesStart"])
    np.testing.assert_allclose(image.frames.duration, sidecar["FrameDuration"])


@pytest.mark.parametrize("datasets", [classic_series(), [enhanced_series()]], ids=["classic", "enhanced"])
def test_the_facts_for_suv_are_under_their_bids_keys(load, datasets):
    expected = {
        "Units": "Bq/mL",
        "TracerName": "Raclopride",
        "TracerRadionuclide": "C11",
        "RadionuclideHalfLife": HALF_LIFE,
        "InjectedRadioactivity": 185,
        "InjectedRadioactivityUnits": "MBq",
        "BodyWeight": 72.5,
        "TimeZero": "10:15:00",
        "InjectionStart": -20,
        "ImageDecayCorrected": True,
        "ImageDecayCorrectionTime": 0,
    }
    image = load(datasets)
    assert {key: image.sidecar[key] for key in expected} == expected
    assert_is(image)


@pytest.mark.parametrize("vendor", VENDORS)
@pytest.mark.parametrize("clock", ["whole seconds", "missing", "the same for all frames"])
def test_frame_reference_time_has_each_vendors_meaning(load, vendor, clock):
    truth = Truth(duration=(0.5, 2.5, 60, 600), gap_before_last=300)
    datasets = classic_series(vendor, truth)
    if clock != "whole seconds":
        changed(datasets, AcquisitionTime=None if clock == "missing" else "101500")
    assert_is(load(changed(datasets, Manufacturer="anonymous", ManufacturerModelName=None)), truth)


def test_whole_seconds_alone_give_frames_that_follow_each_other(load):
    truth = Truth(duration=(2.5, 2.5, 2.5, 60))
    assert_is(load(changed(classic_series(truth=truth), FrameReferenceTime=0, ImageIndex=None)), truth)


def test_of_two_clocks_that_disagree_the_one_that_fits_the_durations_is_used(load):
    datasets = classic_series("hrrt")
    for dataset in datasets:
        dataset.AcquisitionTime = f"{TRUTH.clock(4.6 * dataset.FrameReferenceTime / 1000):%H%M%S}"
    with pytest.warns(pb.InputWarning, match="disagree on when the frames start; FrameReferenceTime is used"):
        assert_is(load(datasets))


def test_without_any_times_the_image_index_gives_the_order(load):
    with pytest.warns(pb.InputWarning, match="read without timing"):
        image = load(changed(classic_series("hrrt"), AcquisitionTime=None, FrameReferenceTime=None))
    assert image.frames is None
    np.testing.assert_allclose(image.data, TRUTH.values, atol=0.2)


@pytest.mark.parametrize("date", ["right", "20240229", None])
def test_a_scan_past_midnight(load, date):
    truth = Truth(begin=datetime(2024, 2, 29, 23, 59, 45))
    datasets = changed(classic_series(truth=truth), FrameReferenceTime=None, ImageIndex=None)
    image = load(datasets if date == "right" else changed(datasets, AcquisitionDate=date))
    assert_is(image, truth)
    assert image.sidecar["InjectionStart"] == -20


@pytest.mark.parametrize("date_time", [None, "20240229235945", "19990101235945", "20240229225945+0000"])
def test_an_injection_before_midnight_whatever_its_date(load, date_time):
    datasets = changed(classic_series(truth=Truth(begin=datetime(2024, 3, 1, 0, 0, 5))), TimezoneOffsetFromUTC="+0100")
    changed(tracers(datasets), RadiopharmaceuticalStartDateTime=date_time)
    assert load(datasets).sidecar["InjectionStart"] == -20


def test_an_injection_days_before_the_scan_of_a_long_lived_nuclide(load):
    datasets = changed(classic_series("ge"), DecayFactor=None)
    changed(tracers(datasets), RadionuclideCodeSequence=None, RadionuclideHalfLife=282276)
    changed(tracers(datasets), RadiopharmaceuticalStartDateTime="20240226101500")
    sidecar = load(datasets).sidecar
    assert (sidecar["TracerRadionuclide"], sidecar["InjectionStart"]) == ("Zr89", -3 * 86400)


@pytest.mark.parametrize(
    ("injected", "expected", "doubt"), [("101640", None, "there is activity before"), ("120000", None, "after the end")]
)
def test_an_injection_time_from_another_clock_is_doubted(load, injected, expected, doubt):
    datasets = classic_series("inveon")
    changed(tracers(datasets), RadiopharmaceuticalStartDateTime=None, RadiopharmaceuticalStartTime=injected)
    with pytest.warns(pb.InputWarning, match=doubt):
        assert load(datasets).sidecar.get("InjectionStart") == expected


@pytest.mark.parametrize("vendor", VENDORS)
@pytest.mark.parametrize("change", [{}, {"SeriesTime": "143000"}, {"AcquisitionTime": "101500"}])
def test_a_late_window_is_corrected_to_the_start_of_the_scan(load, vendor, change):
    truth = Truth(duration=(300, 300, 300), first_start=1800)
    image = load(changed(classic_series(vendor, truth), **change))
    assert_is(image, truth)
    assert image.sidecar["ImageDecayCorrectionTime"] == pytest.approx(-1800, abs=0.1)
    assert image.sidecar["InjectionStart"] == pytest.approx(-1820, abs=0.1)


def test_the_applied_decay_factors_outweigh_an_earlier_series_time(load):
    datasets = changed(classic_series("ge"), SeriesTime="100000")
    for dataset in datasets:
        dataset.FrameReferenceTime += 900_000
    assert load(datasets).sidecar["ImageDecayCorrectionTime"] == 0


def test_ge_keeps_the_start_in_a_private_attribute(load):
    datasets = changed(classic_series("ge"), DecayFactor=None)
    for dataset in datasets:
        dataset.add_new(0x0009100D, "DT", "20240229101000.00")
    assert load(datasets).sidecar["ImageDecayCorrectionTime"] == -300


@pytest.mark.parametrize(("word", "is_corrected", "time"), [("ADMIN", True, -20), ("NONE", False, 0)])
def test_the_other_decay_corrections(load, word, is_corrected, time):
    sidecar = load(changed(classic_series(), DecayCorrection=word, DecayFactor=None, CorrectedImage=None)).sidecar
    assert (sidecar["ImageDecayCorrected"], sidecar["ImageDecayCorrectionTime"]) == (is_corrected, time)


@pytest.mark.parametrize("truth", [TRUTH, Truth(duration=(300, 300))])
def test_decay_factors_that_reach_only_to_the_start_of_each_frame(load, truth):
    datasets = classic_series("ge", truth)
    for dataset in datasets:
        dataset.DecayFactor = round(2 ** (dataset.FrameReferenceTime / 1000 / HALF_LIFE), 5)
    assert load(datasets).sidecar["ImageDecayCorrectionTime"] == 0


def test_decay_factors_without_one_reference_time_are_doubted(load):
    datasets = classic_series()
    changed(datasets[-3:], DecayFactor=1.01)
    with pytest.warns(pb.InputWarning, match="do not follow from one reference time"):
        load(datasets)


def test_enhanced_files_that_are_each_corrected_to_their_own_start_are_brought_to_one_time(load):
    datasets = []
    for frame, start in enumerate(TRUTH.start):
        dataset = enhanced_series(Truth(activity=TRUTH.values * 0.5 ** (start / HALF_LIFE)), frames=[frame])
        datasets += changed([dataset], DecayCorrectionDateTime=f"{TRUTH.clock(start):%Y%m%d%H%M%S}")
    image = load(datasets)
    assert_is(image)
    assert image.sidecar["ImageDecayCorrectionTime"] == 0


@pytest.mark.parametrize("removed", ["RealWorldValueMappingSequence", "PixelValueTransformationSequence"])
def test_an_enhanced_image_has_its_slopes_in_either_group(load, removed):
    dataset = enhanced_series()
    changed(dataset.PerFrameFunctionalGroupsSequence, **{removed: None})
    assert_is(load(changed([dataset], Units="BQML" if removed.startswith("Real") else None)))


def test_philips_counts_become_activity(load):
    datasets = changed(classic_series("philips"), Units="CNTS")
    for dataset in datasets:
        dataset.RescaleSlope = f"{dataset.RescaleSlope * 4:.7g}"
        dataset.add_new(0x70531009, "DS", "0.25")
        dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
    image = load(datasets)
    assert_is(image)
    assert image.sidecar["Units"] == "Bq/mL"


def test_counts_without_a_factor_are_not_called_activity(load):
    assert load(changed(classic_series("philips"), Units="CNTS")).sidecar["Units"] == "counts"


@pytest.mark.parametrize("encoding", ["big-endian", "deflated", "RLE", "no preamble", "unused bits", "intercept"])
def test_each_encoding_gives_the_same_image(tmp_path, encoding):
    datasets = classic_series()
    for dataset in datasets:
        stored = np.frombuffer(dataset.PixelData, "<i2")
        if encoding == "big-endian":
            dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRBigEndian
            dataset.PixelData = stored.byteswap().tobytes()
        elif encoding == "deflated":
            dataset.file_meta.TransferSyntaxUID = uid.DeflatedExplicitVRLittleEndian
        elif encoding == "RLE":
            dataset.compress(uid.RLELossless)
        elif encoding == "unused bits":
            changed([dataset], PixelRepresentation=0, BitsStored=15, HighBit=14, PixelData=(stored | -32768).tobytes())
        elif encoding == "intercept":
            intercept = f"{20000 * dataset.RescaleSlope:.9g}"
            changed([dataset], RescaleIntercept=intercept, PixelData=(stored - 20000).tobytes())
        else:
            del dataset.file_meta
            dataset.save_as(tmp_path / str(dataset.ImageIndex), implicit_vr=True, little_endian=True)
    assert_is(pb.load(tmp_path if encoding == "no preamble" else save(tmp_path, datasets)))


def test_a_tree_with_copies_a_ct_and_other_files(tmp_path):
    datasets = classic_series()
    for frame in range(4):
        save(tmp_path / "study" / f"frame {3 - frame}", datasets[3 * frame : 3 * frame + 3])
    save(tmp_path / "copies", datasets[:5])
    save(tmp_path / "ct", changed(classic_series(series_number=2), Modality="CT", SOPClassUID=uid.CTImageStorage))
    (tmp_path / "notes.txt").write_text("a note")
    (tmp_path / "study" / "loop").symlink_to(tmp_path)
    assert_is(pb.load(tmp_path))
    with pytest.raises(pb.InputError, match=r"no PET images, only 12 file\(s\) of CT"):
        pb.load(tmp_path / "ct")


def test_several_series_are_listed_and_chosen(tmp_path):
    other = Truth(duration=(30, 30))
    first_files = sorted(save(tmp_path, classic_series()).iterdir())
    save(tmp_path, changed(classic_series(truth=other, series_number=13), SeriesDescription="No AC"))
    with pytest.raises(pb.InputError, match=r'2 PET series; .*--series: 3 "Dynamic.*; 13 "No AC" \(6 images'):
        pb.load(tmp_path)
    assert len(describe(tmp_path)["series"]) == 2
    assert_is(pb.load(tmp_path, series=3))
    assert_is(pb.load(tmp_path, series="no ac"), other)
    assert_is(pb.load(first_files[5]))
    assert_is(load_image(first_files))
    with pytest.raises(pb.InputError, match="--series matches 0"):
        pb.load(tmp_path, series="9")


def test_series_that_share_a_number_get_letters(tmp_path):
    other = Truth(duration=(30, 30), begin=datetime(2024, 3, 7))
    save(tmp_path, classic_series() + changed(classic_series(truth=other, series_number=4), SeriesNumber=3))
    assert_is(pb.load(tmp_path, series="3b"), other)
    with pytest.raises(pb.InputError, match="--series matches 2"):
        pb.load(tmp_path, series=3)


@pytest.mark.parametrize("has_counts", [True, False])
@pytest.mark.parametrize(
    ("missing", "message"),
    [
        ([7], "1 of the 16 images"),
        ([4, 5, 6, 7], "4 of the 16 images .* 1 of 4 frames"),
        ([1, 5, 9, 13], "4 of the 16 images .* 1 of 4 slices"),
        ([0, 5, 10, 15], "4 of the 16 images"),
    ],
)
def test_missing_images_are_refused_with_their_count(load, has_counts, missing, message):
    datasets = classic_series(truth=Truth(shape=(5, 4, 4)))
    if not has_counts:
        changed(datasets, NumberOfSlices=None, NumberOfTimeSlices=None)
    with pytest.raises(pb.InputError, match=message):
        load([dataset for number, dataset in enumerate(datasets) if number not in missing])


def test_an_image_index_that_ignores_the_standard_does_not_make_frames_go_missing(load):
    datasets = changed(classic_series("inveon"), NumberOfTimeSlices=None)
    for number, dataset in enumerate(datasets):
        dataset.ImageIndex = 1000 * (number // 3) + number % 3
    assert_is(load(datasets))


def test_a_missing_end_is_known_from_the_header(tmp_path):
    with pytest.raises(pb.InputError, match="1 of 4 frames"):
        pb.load(save(tmp_path / "a", classic_series()[:9]))
    with pytest.warns(pb.InputWarning, match="2 of the 3 slices.*cropped"):
        image = pb.load(save(tmp_path / "b", [dataset for dataset in classic_series() if dataset.ImageIndex % 3]))
    np.testing.assert_allclose(image.data, TRUTH.values[:, :, :2], atol=0.2)
    with pytest.raises(pb.InputError, match="1 of 4 frames"):
        pb.load(save(tmp_path / "c", [enhanced_series(frames=[0, 1, 3])]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"RescaleSlope": None}, "1 of the 12 images have no RescaleSlope"),
        ({"Units": "GML"}, "differ in their Units"),
        ({"DecayCorrection": "NONE"}, "differ in their DecayCorrection"),
        ({"PixelSpacing": [2, 2]}, "differ in PixelSpacing"),
        ({"ImageOrientationPatient": list(OBLIQUE)}, "differ in ImageOrientationPatient"),
        ({"ImagePositionPatient": [0, 23, -303]}, "no even grid"),
        ({"Rows": 4000, "Columns": 4000}, "cut short"),
        ({"Rows": 2}, "header accounts for 20"),
        ({"NumberOfFrames": 2**31 - 1}, "cut short"),
    ],
)
def test_one_odd_image_is_refused(load, change, message):
    datasets = classic_series()
    changed(datasets[4:5], **change)
    with pytest.raises(pb.InputError, match=message):
        load(datasets)


def test_a_second_export_under_the_same_series_is_refused(load):
    again = changed(classic_series(), SOPInstanceUID="1.2.3")
    with pytest.raises(pb.InputError, match=r"12 image.* two exports"):
        load(classic_series() + again)


def test_a_missing_decoder_is_named(load, monkeypatch):
    datasets = classic_series()
    datasets[0].compress(uid.RLELossless)
    datasets[0].file_meta.TransferSyntaxUID = uid.JPEGLosslessSV1
    monkeypatch.setattr("pydicom.pixels.decoders.base.Decoder.is_available", False)
    with pytest.raises(pb.InputError, match=r"JPEG Lossless.*pip install python-gdcm"):
        load(datasets)


def second_bed_later(datasets):
    for dataset in datasets[2::3]:
        dataset.AcquisitionTime = f"{TRUTH.clock(120):%H%M%S}"
        dataset.FrameReferenceTime = round(dataset.FrameReferenceTime + 120_000)
    return datasets


@pytest.mark.parametrize(
    ("datasets", "kind"),
    [
        (changed(classic_series(), SeriesType=["GATED", "IMAGE"]), "gated"),
        (second_bed_later(classic_series()), "multi-bed"),
    ],
)
def test_gated_and_multi_bed_series_are_named(load, tmp_path, datasets, kind):
    with pytest.raises(pb.InputError, match=f"this is a {kind}"):
        load(datasets)
    assert describe(tmp_path)["kind"] == f"{kind} image"


@pytest.mark.parametrize("one_for_all", [{}, {"AcquisitionTime": "101500"}, {"FrameReferenceTime": 0}])
def test_one_pass_over_several_beds_is_one_frame(load, one_for_all):
    truth = Truth(duration=(120,))
    datasets = changed(second_bed_later(classic_series("ge", truth)), SeriesType=["WHOLE BODY", "IMAGE"])
    image = load(changed(datasets, **one_for_all))
    assert image.acquisition.slice_delays == ((0, 0, 120),)
    assert image.frames.duration.tolist() == [240]
    np.testing.assert_allclose(image.data, truth.values, atol=0.01)


def test_raw_data_in_dicom_are_named(load):
    with pytest.raises(pb.InputError, match="vendor's raw data"):
        load(changed(classic_series()[:1], SOPClassUID="1.3.12.2.1107.5.9.1"))


def test_folders_of_nifti_and_results_keep_their_meaning(tmp_path):
    save(tmp_path / "dicom", classic_series())
    for frame in range(2):
        nib.save(nib.Nifti1Image(np.ones((2, 2, 2), np.float32), np.eye(4)), tmp_path / f"frame{frame}.nii")
    with pytest.warns(pb.InputWarning, match=r"has DICOM files too, but the 2 NIfTI file"):
        assert load_image([tmp_path]).data.shape == (2, 2, 2, 2)
    shutil.copy(tmp_path / "frame0.nii", tmp_path / "dicom")
    assert_is(load_image([tmp_path / "dicom"]))
    (tmp_path / "dicom" / "run.yaml").touch()
    assert not is_readable(tmp_path / "dicom")


def test_initials_do_not_spoil_what_the_scanner_wrote(load):
    sidecar = load(changed(classic_series("ge"), PatientName="ML^GE")).sidecar
    assert (sidecar["Units"], sidecar["Manufacturer"]) == ("Bq/mL", "GE MEDICAL SYSTEMS")


def test_nothing_that_identifies_the_patient_reaches_an_output(pgdk, tmp_path):
    datasets = classic_series() + classic_series(series_number=4)
    changed(tracers(datasets), Radiopharmaceutical="FDG for Zebedee")
    folder = save(tmp_path / "in", datasets)
    output = tmp_path / "pet.nii"
    runs = [pgdk("info", folder), pgdk("info", folder, "--series", 3, "--json"), pgdk("convert", folder, "-o", output)]
    runs.append(pgdk("convert", folder, "--series", 3, "-o", output))
    for file in folder.iterdir():
        file.write_bytes(file.read_bytes()[:-10])
    runs.append(pgdk("info", folder, "--series", 3))
    assert [run.code == 0 for run in runs] == [True, True, False, True, False]
    assert_is(pb.load(output))
    everything = "".join(run.out + run.err for run in runs)
    everything += output.read_bytes().decode("latin-1") + (tmp_path / "pet.json").read_text()
    assert [secret for secret in SECRETS if secret.lower() in everything.lower()] == []


def test_reference_times_that_count_from_each_frames_start_do_not_shuffle_the_frames(load):
    truth = Truth(duration=(60, 20, 10, 600))
    datasets = classic_series("siemens", truth)
    for dataset in datasets:
        dataset.FrameReferenceTime = dataset.ActualFrameDuration / 2
    assert_is(load(datasets), truth)


def test_decay_factors_that_contradict_a_correction_to_the_injection_are_doubted(load):
    with pytest.warns(pb.InputWarning, match="injection at -20 s, which is obeyed.*correct to 0 s"):
        image = load(changed(classic_series(), DecayCorrection="ADMIN"))
    assert image.sidecar["ImageDecayCorrectionTime"] == -20


def test_even_frames_that_are_each_corrected_to_their_own_start_are_doubted(load):
    truth = Truth(duration=(300, 300, 300))
    with pytest.warns(pb.InputWarning, match="do not follow from one reference time"):
        load(changed(classic_series("siemens", truth), DecayFactor=round(truth.decay_factor(0), 5)))
