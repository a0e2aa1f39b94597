"""What an image says of itself, how much of it is there, and the times of each slice."""

import json

import numpy as np
import pytest
from dicom_files import HALF_LIFE, Truth, changed, classic_series, save
from image_files import DURATION, START, STIR_HEADER, VALUES, write_ecat, write_interfile
from sidecar_files import FACTS, left, timing
from sidecar_files import save as save_nifti

import pgdk_bridge as pb

# Three beds of one slice each, in five passes. The bed takes 10 s to return.
BED_SECONDS = np.array([30, 30, 60, 120, 300])
PASS_STARTS = np.r_[0, np.cumsum(3 * BED_SECONDS + 10)[:-1]]


def passes(vendor="siemens", *, back_and_forth=False, n_passes=5):
    """The series, its truth, and each slice's start, of shape (n_passes, 3)."""
    truth = Truth(duration=tuple(BED_SECONDS[:n_passes].tolist()))
    order = [[2, 1, 0] if back_and_forth and number % 2 == 0 else [0, 1, 2] for number in range(n_passes)]
    starts = PASS_STARTS[:n_passes, None] + np.array(order) * BED_SECONDS[:n_passes, None]
    datasets = changed(classic_series(vendor, truth), SeriesType=["WHOLE BODY", "IMAGE"])
    for dataset, start in zip(datasets, starts.ravel(), strict=True):
        factor = 1 / left(start, dataset.ActualFrameDuration / 1000)[0]
        dataset.AcquisitionTime = f"{truth.clock(start):%H%M%S}"
        dataset.FrameReferenceTime = round(1000 * float(start if vendor == "ge" else HALF_LIFE * np.log2(factor)), 1)
        dataset.DecayFactor = round(factor, 5)
    return datasets, truth, starts


def slice_starts(image):
    return np.column_stack([frames.start for frames in image.acquisition.slice_frames()])


@pytest.mark.parametrize("vendor", ["siemens", "ge"])
@pytest.mark.parametrize("back_and_forth", [False, True])
@pytest.mark.parametrize("change", [{}, {"AcquisitionTime": "101500"}, {"FrameReferenceTime": None}])
def test_each_slice_of_a_pass_has_its_own_times(tmp_path, vendor, back_and_forth, change):
    datasets, truth, starts = passes(vendor, back_and_forth=back_and_forth)
    image = pb.load(save(tmp_path, changed(datasets, **change)))
    np.testing.assert_allclose(image.data, truth.values, atol=0.2)
    np.testing.assert_allclose([image.frames.start, image.frames.duration], [PASS_STARTS, 3 * BED_SECONDS], atol=0.01)
    np.testing.assert_allclose(slice_starts(image), starts, atol=0.01)
    assert (image.acquisition.injection_time, image.acquisition.decay_time) == (-20, 0)


def test_the_times_of_slices_survive_convert_and_denoise(pgdk, tmp_path):
    datasets, _, starts = passes()
    assert pgdk("convert", save(tmp_path / "in", datasets), "-o", tmp_path / "a.nii").code == 0
    assert pgdk("denoise", tmp_path / "a.nii", "-o", tmp_path / "b.nii").code == 0
    image = pb.load(tmp_path / "b.nii")
    np.testing.assert_allclose(slice_starts(image), starts)
    np.testing.assert_allclose(image.acquisition.slice_frames()[1].duration, BED_SECONDS)
    save_nifti(tmp_path / "cut.nii", image.data[:, :, 1:], image.sidecar)
    with pytest.raises(pb.InputError, match="SliceDelay lists 3 slices, but the image has 2"):
        pb.load(tmp_path / "cut.nii")


@pytest.mark.parametrize("n_passes", [1, 5])
def test_beds_without_decay_correction_are_each_corrected_for_their_own_time(tmp_path, n_passes):
    datasets, truth, _ = passes(n_passes=n_passes)
    for dataset in datasets:
        dataset.RescaleSlope = f"{dataset.RescaleSlope / dataset.DecayFactor:.7g}"
    image = pb.load(save(tmp_path, changed(datasets, DecayCorrection="NONE", DecayFactor=None, CorrectedImage="ATTN")))
    np.testing.assert_allclose(image.data, truth.values, atol=truth.values.max() / 20000)
    assert (image.acquisition.is_decay_corrected, image.acquisition.decay_time) == (True, 0)


def test_passes_in_a_series_each_are_named_and_joined(pgdk, tmp_path):
    datasets, truth, starts = passes(n_passes=2)
    changed(datasets[3:], SeriesNumber=4, SeriesInstanceUID="1.2.3")
    folder = save(tmp_path / "in", datasets)
    assert "--series 3,4" in pgdk("convert", folder, "-o", tmp_path / "a.nii").err
    assert "--series 3,4" in pgdk("info", folder).out
    image = pb.load(folder, series="4,3")
    np.testing.assert_allclose(image.data, truth.values, atol=0.1)
    np.testing.assert_allclose(slice_starts(image), starts)


def test_a_series_that_is_cropped_to_its_last_beds_keeps_its_decay_time(tmp_path):
    datasets, truth, _ = passes()
    with pytest.warns(pb.InputWarning, match="2 of the 3 slices"):
        image = pb.load(save(tmp_path, [dataset for number, dataset in enumerate(datasets) if number % 3]))
    np.testing.assert_allclose(image.data, truth.values[:, :, 1:], atol=0.2)
    np.testing.assert_allclose(image.affine[:3, 3], truth.place(0, 0, 1) * [-1, -1, 1])
    assert (image.acquisition.injection_time, image.acquisition.decay_time) == (-50, -30)


@pytest.mark.parametrize("change", [{}, {"ImageIndex": None}])
def test_every_second_slice_is_no_cropped_series(tmp_path, change):
    datasets = changed(classic_series(truth=Truth(duration=(60,), shape=(5, 4, 6))), **change)
    with pytest.warns(pb.InputWarning, match="3 of the 6 slices"):
        assert pb.load(save(tmp_path / "a", datasets[2:5])).data.shape[2] == 3
    with pytest.raises(pb.InputError, match="3 of 6 slices"):
        pb.load(save(tmp_path / "b", datasets[::2]))


@pytest.mark.parametrize("kind", ["ECAT", "Interfile"])
@pytest.mark.parametrize("n_frames", [1, 2])
def test_a_header_that_states_more_frames_than_there_are(tmp_path, kind, n_frames):
    path = write_interfile(tmp_path / "pet.hv")
    (tmp_path / "pet.v").write_bytes((tmp_path / "pet.v").read_bytes()[: 120 * n_frames])
    if kind == "ECAT":
        path = write_ecat(tmp_path / "scan.v", order=range(n_frames))
    with pytest.warns(pb.InputWarning, match=f"states 3 frames, but .* holds {n_frames}"):
        image = pb.load(path)
    np.testing.assert_array_equal(image.data, VALUES[..., :n_frames])
    assert (image.frames.start.tolist(), image.frames.duration.tolist()) == (START[:n_frames], DURATION[:n_frames])


@pytest.mark.parametrize(
    "text",
    [
        "Multi :=\ntotal number of data sets := 2\ndata set[1] := a.hv\ndata set[2] := b.hv\nEnd :=\n",
        "!INTERFILE:=\n%data set [1]:={0,a.hv,a.v}\n%data set [2]:={0,b.hv,b.v}\n",
    ],
)
def test_a_list_of_interfile_images_is_named_with_the_way_in(pgdk, tmp_path, text):
    (tmp_path / "multi.txt").write_text(text)
    assert "pgdk convert a.hv b.hv" in pgdk("info", tmp_path / "multi.txt").err


@pytest.mark.parametrize(
    ("mark", "unit", "factor", "applied"),
    [
        (1, b"Bq/cc", 4, 4),
        (0, b"ECAT counts/sec", 4, 4),
        (0, b"", 4, 4),
        (0, b"Bq/cc", 2.5e7, 1),  # the values hold it already, or they would be 1e12 Bq/mL
    ],
)
def test_an_ecat_calibration_factor_is_applied_where_it_is_due(tmp_path, mark, unit, factor, applied):
    image = pb.load(write_ecat(tmp_path / "pet.v", calibrated=mark, unit=unit, calibration=factor))
    np.testing.assert_array_equal(image.data, applied * VALUES)
    assert image.acquisition.unit == "Bq/mL"


def test_ecat_values_that_are_too_small_for_their_unit_lack_the_factor(tmp_path, monkeypatch):
    monkeypatch.setattr("image_files.SLOPES", np.array([0.5, 2.0, 0.125]) * 1e-7)
    image = pb.load(write_ecat(tmp_path / "pet.v", calibrated=0, calibration=2.5e7))
    np.testing.assert_allclose(image.data, 2.5 * VALUES, rtol=1e-6)


@pytest.mark.parametrize(("mark", "wanted", "applied", "unit"), [(0, True, 4, "Bq/mL"), (1, False, 1, "counts/s")])
def test_the_user_decides_on_the_ecat_calibration(tmp_path, mark, wanted, applied, unit):
    image = pb.load(write_ecat(tmp_path / "pet.v", calibrated=mark, calibration=4), ecat_calibration=wanted)
    np.testing.assert_array_equal(image.data, applied * VALUES)
    assert image.acquisition.unit == unit


@pytest.mark.parametrize(
    ("facts", "is_lacking"),
    [
        *(({"AttenuationCorrection": text}, True) for text in ("None", "no", "Not applied", "NAC", "non-AC", False)),
        *(({"AttenuationCorrection": text}, False) for text in ("CT", "n/a", "not stated", "Non-rigid MR atlas")),
        ({"CorrectedImage": ["DECY", "NORM"]}, True),
        ({"AttenuationCorrected": "NO"}, True),
        ({"Corrections": {"Attenuation": "from a CT; none"}}, True),
        ({}, False),
    ],
)
def test_a_sidecar_says_in_many_ways_that_attenuation_is_not_corrected(tmp_path, facts, is_lacking):
    image = pb.load(save_nifti(tmp_path / "pet.nii", np.ones((2, 2, 2)), facts))
    assert image.acquisition.lacks("Attenuation") is is_lacking


@pytest.mark.parametrize(
    ("line", "is_lacking"),
    [
        ("applied corrections:={normalization,deadtime,decay correction}", True),
        ("applied corrections:={normalization,measured attenuation correction}", False),
        ("method of attenuation correction:=none", True),
        ("applied corrections:=", False),
    ],
)
def test_the_corrections_and_the_counts_of_an_interfile_image(tmp_path, line, is_lacking):
    known = pb.load(write_interfile(tmp_path / "pet.hv", STIR_HEADER.replace("Bq/cc", "Counts") + line)).acquisition
    assert (known.lacks("Attenuation"), known.unit) == (is_lacking, "counts")


def test_nan_is_kept_by_joining_and_convert_and_is_borne_by_info(pgdk, tmp_path):
    values = np.full((2, 2, 2, 1), 3.0)
    values[0, 0, 0] = np.nan
    first = save_nifti(tmp_path / "a1.nii", values, FACTS | timing(0, 60))
    facts = FACTS | timing(60, 60) | {"ImageDecayCorrectionTime": HALF_LIFE, "ClippedAt": [3]}
    second = save_nifti(tmp_path / "a2.nii", values[::-1], facts)
    assert pgdk("convert", first, second, "-o", tmp_path / "b.nii.gz").code == 0
    assert pgdk("convert", tmp_path / "b.nii.gz", "-o", tmp_path / "c.nii").code == 0
    image = pb.load(tmp_path / "c.nii")
    np.testing.assert_allclose(image.data, np.concatenate([values, 2 * values[::-1]], -1), rtol=1e-3)
    assert image.sidecar["ClippedAt"] == [None, pytest.approx(6, rel=1e-3)]
    assert json.loads(pgdk("info", tmp_path / "c.nii", "--json").out)["frames"] == 2


def test_a_dicom_image_of_floats_keeps_its_nan(tmp_path):
    values = np.r_[np.nan, np.ones(19)].astype("<f4")
    datasets = classic_series(truth=Truth(duration=(60,), shape=(5, 4, 1)))
    changed(datasets, PixelData=None, FloatPixelData=values.tobytes(), BitsAllocated=32, RescaleSlope=2)
    np.testing.assert_array_equal(pb.load(save(tmp_path, datasets)).data.T.ravel(), 2 * values)
