"""Images and sidecars as users bring them, through the commands, to a known binding potential."""

import csv
import json
import sys
from io import BytesIO
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest
from kinetic_truth import SLOW_FRAMES, binding_curve
from sidecar_files import AFFINE, FACTS, HALF_LIFE, RATE, left, save, timing, write_json

from pgdk_bridge.fitting import output as fit_output

START = SLOW_FRAMES.start
DURATION = SLOW_FRAMES.duration
TIMING = timing(START, DURATION)
SPEC = "12x10,3x20,3x30,3x60,3x150,15x300"
LABELS = np.repeat([1, 2, 3], 32).reshape(6, 4, 4)
TRUTH = np.array([binding_curve(1, 0), binding_curve(1.1, 3), binding_curve(0.9, 1)])[LABELS - 1]


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module", autouse=True)
def _draw_equal_fits_once():
    """Most of these files give the same fit but for rounding, and its picture takes far longer than the fit."""
    draw = fit_output.fit_figure
    drawn = {}
    rounded = {"float_kind": lambda value: f"{np.round(value, 3) + 0:.3g}"}

    def figure(**panels):
        with np.printoptions(formatter=rounded, threshold=sys.maxsize):
            content = repr((panels, panels["frames"].start, panels["frames"].duration))
        if content not in drawn:
            file = BytesIO()
            draw(**panels).savefig(file, format="png", dpi=100)
            drawn[content] = file.getvalue()
        return SimpleNamespace(savefig=lambda path, **_: path.write_bytes(drawn[content]))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fit_output, "fit_figure", figure)
        yield


@pytest.fixture
def run(pgdk):
    """Run a command that must succeed, with the warning `warns` or without any."""

    def run(*arguments, warns=None):
        done = pgdk(*arguments)
        assert done.code == 0, done.err
        assert warns in done.err if warns else "warning" not in done.err.lower(), done.err
        return done

    return run


@pytest.fixture
def binding(run, tmp_path):
    """The binding potential of label 2, which is 3."""
    save(tmp_path / "atlas.nii", LABELS)

    def fit(*arguments, warns=None):
        run(
            "fit",
            "srtm2",
            *arguments,
            "--atlas",
            "atlas.nii",
            "--reference",
            1,
            "-o",
            "out",
            "--overwrite",
            warns=warns,
        )
        with (tmp_path / "out/regions.tsv").open() as file:
            rows = {row["region"]: row for row in csv.DictReader(file, delimiter="\t")}
        return float(rows["2"]["bp"])

    return fit


RIGHT = pytest.approx(3, rel=0.01)


def test_frames_corrected_to_different_times(run, binding, tmp_path):
    for n, start in enumerate(START):
        time = 2400 * (start >= 2400)
        own = timing(start, DURATION[n]) | {"ImageDecayCorrectionTime": int(time)}
        save(tmp_path / f"frames/frame{n:02}.nii", TRUTH[..., n] * np.exp(-RATE * time), FACTS | own)
    run("convert", "frames", "-o", "pet.nii")
    assert binding("pet.nii") == RIGHT
    assert binding("frames") == RIGHT
    assert json.loads(run("info", "frames", "--json").out)["frame_start_s"] == START.tolist()


@pytest.mark.parametrize("stated", [{"RadionuclideHalfLife": 6586.2}, {"TracerRadionuclide": "^18^Fluorine"}])
def test_the_files_half_life_is_used(pgdk, binding, tmp_path, stated):
    sidecar = FACTS | TIMING | {"ImageDecayCorrected": False, "TracerRadionuclide": None} | stated
    save(tmp_path / "pet.nii", TRUTH * left(START, DURATION, 6586.2), sidecar)
    assert binding("pet.nii") == RIGHT
    binding("pet.nii", "--half-life", 1223.4, warns="6586.2 s (F18)")
    done = pgdk("fit", "srtm2", "pet.nii", "--atlas", "atlas.nii", "--reference", 1, "--half-life", 109.77, "-o", "x")
    assert done.code == 2 and "half-life in minutes" in done.err


@pytest.mark.parametrize("stated_in", ["both", "timing", "sidecar"])
def test_the_injection_holds_with_the_frames_option(binding, tmp_path, stated_in):
    injection = {"InjectionStart": 600}
    save(tmp_path / "pet.nii", TRUTH, FACTS | ({"InjectionStart": None} if stated_in == "timing" else injection))
    write_json(tmp_path / "timing.json", timing(START + 600, DURATION) | ({} if stated_in == "sidecar" else injection))
    save(tmp_path / "clean.nii", TRUTH, FACTS | TIMING)
    assert binding("pet.nii", "--frames", "timing.json") == pytest.approx(binding("clean.nii"), rel=1e-6)


def test_dicoms_words_need_no_option(binding, tmp_path):
    sidecar = {"Units": "BQML", "DecayCorrection": "START", "RadionuclideHalfLife": HALF_LIFE}
    sidecar |= {"FrameDuration": DURATION.tolist(), "FrameReferenceTime": SLOW_FRAMES.mid.tolist()}
    assert binding(save(tmp_path / "pet.nii", TRUTH, sidecar)) == RIGHT


def test_start_times_that_hold_the_last_end(run, binding, tmp_path):
    save(tmp_path / "pet.nii", TRUTH, FACTS | timing([*START, SLOW_FRAMES.end[-1]], DURATION))
    assert binding("pet.nii", warns="holds the end of the last frame") == RIGHT
    assert SPEC in run("info", "pet.nii", warns="holds the end of the last frame").out


@pytest.mark.parametrize("faulty", [timing(START[1:], DURATION[1:]), {"FrameTimesStart": 0, "FrameDuration": 360}])
def test_timing_of_another_length_stops_only_the_fit(pgdk, run, binding, tmp_path, faulty):
    save(tmp_path / "pet.nii", TRUTH, FACTS | faulty)
    cause = "frame(s), but the image has 39"
    run("info", "pet.nii", warns=cause)
    run("denoise", "pet.nii", "-o", "denoised.nii", "--rounds", 1, warns=cause)
    done = pgdk("fit", "srtm2", "denoised.nii", "--atlas", "atlas.nii", "--reference", 1, "-o", "x")
    assert done.code == 2 and cause in done.err
    assert binding("pet.nii", "--frames", SPEC, warns=cause) == RIGHT


def test_volumes_out_of_order(binding, tmp_path):
    order = np.random.default_rng(0).permutation(len(START))
    save(tmp_path / "pet.nii", TRUTH[..., order], FACTS | timing(START[order], DURATION[order]))
    assert binding("pet.nii", warns="sorted") == RIGHT


def test_timing_at_the_root_of_a_dataset(binding, tmp_path):
    image = save(tmp_path / "ds/sub-01/pet/sub-01_pet.nii.gz", TRUTH)
    write_json(tmp_path / "ds/dataset_description.json", {"Name": "x"})
    write_json(tmp_path / "ds/pet.json", FACTS | TIMING)
    assert binding(image) == RIGHT


def test_two_runs(run, binding, tmp_path):
    late = START >= 2100
    second = timing(START[late] - 2100, DURATION[late]) | {"TimeZero": "10:35:00", "InjectionStart": -2100}
    personal = {"PatientName": "Doe^Jane", "PatientID": "Doe1", "PatientBirthDate": "Doe", "SeriesInstanceUID": "Doe"}
    personal["SeriesDescription"] = "Dynamic_Doe"
    save(tmp_path / "run1.nii", TRUTH[..., ~late], FACTS | personal | timing(START[~late], DURATION[~late]))
    save(tmp_path / "run2.nii", TRUTH[..., late] * np.exp(-RATE * 2100), FACTS | personal | second)
    run("convert", "run2.nii", "run1.nii", "-o", "joined.nii")
    np.testing.assert_allclose(nib.load("joined.nii").get_fdata(), TRUTH, rtol=1e-5, atol=1e-9)
    assert json.loads((tmp_path / "joined.json").read_text()) == FACTS | TIMING
    run("denoise", "run1.nii", "run2.nii", "-o", "denoised.nii", "--rounds", 1)
    assert binding("denoised.nii") == pytest.approx(3, rel=0.03)
    assert "Doe" not in (tmp_path / "denoised.json").read_text()


@pytest.mark.parametrize("command", [["convert"], ["denoise", "--rounds", 1]], ids=["convert", "denoise"])
@pytest.mark.parametrize(("qform_code", "sform_code"), [(1, 4), (0, 0), (1, 0), (0, 2)])
def test_both_orientations_are_kept(run, command, qform_code, sform_code):
    image = nib.Nifti1Image(TRUTH.astype(np.float32), None)
    image.header.set_qform(nib.affines.from_matvec(np.diag([-2, 2, 2]), [9, 8, 7]), qform_code)
    image.header.set_sform(AFFINE, sform_code)
    nib.save(image, "pet.nii")
    run(*command, "pet.nii", "-o", "out.nii", warns="qform (LAS) and the sform (RAS)" * (sform_code == 4))
    header = nib.load("out.nii").header
    assert (header["qform_code"], header["sform_code"]) == (qform_code, sform_code)
    np.testing.assert_array_equal(header.get_qform(), image.header.get_qform())
    np.testing.assert_array_equal(header.get_sform(), image.header.get_sform())


@pytest.mark.parametrize("stored", ["<i4", ">u4", "<i8", "<f8"])
def test_convert_keeps_large_labels(run, stored):
    labels = (LABELS + 614454276).astype(stored)
    nib.save(nib.Nifti1Image(labels, AFFINE, nib.Nifti1Header(endianness=stored[0]), dtype=stored), "atlas.nii")
    run("convert", "atlas.nii", "-o", "out.nii.gz")
    np.testing.assert_array_equal(np.asarray(nib.load("out.nii.gz").dataobj).squeeze(), labels)


@pytest.mark.parametrize("header", ["scan.img.hdr", "scan.hdr"])
def test_another_makers_concorde_header(run, tmp_path, header):
    (tmp_path / "scan.img").write_bytes(TRUTH.T.astype("<f4").tobytes())
    lines = ["model OtherMaker", "file_type 5", "isotope Unknown", "isotope_half_life 0,000000e+000", "data_type 4"]
    lines += ["x_dimension 6", "y_dimension 4", "z_dimension 4", "pixel_size_x 1,5", "pixel_size_y 1,5"]
    lines += ["pixel_size_z 2.000", "subject_orientation 3", "end_of_header"]
    for n, start in enumerate(START):
        lines += [f"frame {n}", f"data_file_pointer {n * 4 * LABELS.size}", f"frame_start {start:.0f},0013"]
        lines += [f"frame_duration {DURATION[n] - 1:.0f},998", "scale_factor 0,5", "end_of_header"]
    (tmp_path / header).write_text("\n#\n".join(lines))
    run("convert", "scan.img", "-o", "pet.nii", warns="not Bq/mL")
    image = nib.load("pet.nii")
    np.testing.assert_allclose(image.get_fdata(), TRUTH / 2, rtol=1e-6, atol=1e-9)
    assert image.header.get_zooms()[:3] == (1.5, 1.5, 2)
    assert json.loads((tmp_path / "pet.json").read_text())["FrameDuration"] == pytest.approx(DURATION - 0.002)


def test_convert_does_not_claim_the_replicates_of_a_result(run, tmp_path):
    run("convert", save(tmp_path / "pet.nii", TRUTH, FACTS | {"Replicates": 3}), "-o", "copy.nii")
    assert json.loads((tmp_path / "copy.json").read_text()) == FACTS


def test_convert_replaces_only_its_own_output(pgdk, run, tmp_path):
    for n in range(2):
        save(tmp_path / f"frames/f{n}.nii", TRUTH[..., n], timing(n, 1))
    save(tmp_path / "pet.nii", TRUTH, FACTS | TIMING)
    save(tmp_path / "other.nii", TRUTH, {"Units": "kBq/mL"})
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    for source, output in [("pet.nii", name) for name in ("pet.nii", "pet.nii.gz", "other.nii.gz")] + [
        ("frames", "frames/f1.nii")
    ]:
        assert pgdk("convert", source, "-o", output, "--overwrite").code == 2
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before
    run("convert", "frames", "-o", "new.nii")
    run("convert", "pet.nii", "-o", "new.nii", "--overwrite")
    assert nib.load("new.nii").shape == TRUTH.shape
