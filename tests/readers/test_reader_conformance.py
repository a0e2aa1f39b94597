"""What every built-in reader must do."""

import json
import re
import shutil
import zipfile

import nibabel as nib
import numpy as np
import pytest
from dicom_files import enhanced_series, save
from image_files import write_ecat, write_interfile
from mmr_files import random_words, write_list_mode
from petsird_files import write_small_scan
from small_scans import write_archive

import pgdk_bridge as pb
from pgdk_bridge.io.image import DynamicImage, write_nifti
from pgdk_bridge.readers.loading import is_readable
from pgdk_bridge.readers.registry import _BUILT_IN, READERS, reader_for, reader_option_names
from pgdk_bridge.scanners.inveon.write import write_frames
from pgdk_bridge.workflow.info import describe

FRAMES = pb.Frames.parse("2x30")
VALUES = np.arange(120, dtype=np.float32).reshape(5, 4, 3, 2)


def archive_sample(folder):
    return write_archive(folder / "scan.npz")


def nifti_sample(folder):
    write_nifti(folder / "pet.nii.gz", DynamicImage(VALUES, np.eye(4), FRAMES))
    return folder / "pet.nii.gz"


def inveon_sample(folder):
    keys = {"model": 5000, "file_type": 5, "data_type": 4, "subject_orientation": 3}
    keys |= {"calibration_units": 2, "calibration_factor": 1, "isotope_branching_fraction": 1}
    for axis, size in zip("xyz", VALUES.shape, strict=False):
        keys |= {f"{axis}_dimension": size, f"pixel_size_{axis}": 1}
    frames = [({"frame_start": 30 * frame, "frame_duration": 30}, VALUES[..., frame].T) for frame in range(2)]
    write_frames(folder / "pet.img", keys, frames)
    return folder / "pet.img"


def analyze_sample(folder):
    nib.save(nib.AnalyzeImage(VALUES, np.eye(4)), folder / "pet.img")
    (folder / "pet.sif").write_text("01/02/2024 10:00:00 2 4 1\n0 30 0 0\n30 60 0 0\n")
    return folder / "pet.img"


def dicom_sample(folder):
    save(folder, [enhanced_series()])
    return next(folder.iterdir())


SAMPLES = {
    "archive": archive_sample,
    "nifti": nifti_sample,
    "inveon": inveon_sample,
    "petsird": lambda folder: write_small_scan(folder / "scan.petsird", level=0.5),
    "analyze": analyze_sample,
    "interfile": lambda folder: write_interfile(folder / "pet.hv"),
    "mmr": lambda folder: write_list_mode(folder / "pet.l", random_words(600, 10), {"image duration (sec)": 0.01}),
    "ecat": lambda folder: write_ecat(folder / "pet.v"),
    "dicom": dicom_sample,
}
LIST_MODE = ("mmr", "petsird")
BUILT_IN = list(_BUILT_IN)


@pytest.fixture(params=BUILT_IN)
def name(request):
    return request.param


@pytest.fixture
def sample(name, tmp_path):
    return SAMPLES[name](tmp_path)


def test_a_reader_alone_claims_its_files(name, sample):
    assert [other for other in BUILT_IN if READERS[other].sniff(sample)] == [name]
    assert reader_for(sample) is READERS[name]


@pytest.mark.filterwarnings("ignore:no --norm", "ignore:there is no dead-time model")
def test_the_description_is_json_and_agrees_with_what_is_loaded(name, sample):
    facts = json.loads(json.dumps(describe(sample), allow_nan=False))
    loaded = pb.load(sample)
    shape = loaded.data.shape[:3] if isinstance(loaded, DynamicImage) else loaded.image_shape
    assert list(facts)[:2] == ["format", "kind"]
    if name in LIST_MODE:  # it has no grid and no frames of its own
        assert 0 < loaded.frame_counts.sum() <= facts["prompts"]
        assert [facts["duration_s"]] == loaded.frames.duration.tolist()
        return
    assert facts["shape"] == list(shape)
    assert facts["frame_duration_s"] == loaded.frames.duration.tolist()


def test_every_option_has_help_and_may_be_left_out(name):
    reader = READERS[name]
    assert reader.Options().given() == {}
    for option, field in reader.Options.model_fields.items():
        assert field.description, option
        assert re.search(rf"^\s*{option} : ", pb.load.__doc__, re.MULTILINE), option
    for options in getattr(reader, "COMMAND_OPTIONS", {}).values():
        assert set(options) <= set(reader.Options.model_fields)


def test_options_that_do_not_apply_are_refused(name, sample):
    for option in set(reader_option_names()) - set(READERS[name].Options.model_fields):
        with pytest.raises(pb.InputError, match=f"so {option} cannot be set"):
            pb.load(sample, **{option: "1"})
    with pytest.raises(pb.InputError, match="so rebin cannot be set"):
        pb.load(sample, rebin="ssrb")
    with pytest.raises(pb.InputError, match="did you mean 'frames'"):
        pb.load(sample, frame="2x30")


@pytest.mark.filterwarnings("ignore:no --norm", "ignore:there is no dead-time model")
@pytest.mark.parametrize("job", [pb.load, describe])
def test_a_cut_or_missing_file_is_named(name, sample, job):
    sample.write_bytes(sample.read_bytes()[: sample.stat().st_size // 2])
    doubted = pytest.warns(pb.InputWarning, match=re.escape(sample.name))
    with doubted if name in LIST_MODE else pytest.raises(pb.InputError, match=re.escape(sample.name)):
        job(sample)
    sample.unlink()
    with pytest.raises(pb.InputError, match=re.escape(f"{sample.name}: no such file")):
        job(sample)


def test_what_no_reader_claims(tmp_path):
    (tmp_path / "curves.csv").write_text("start,end,brain\n0,10,1\n")
    with zipfile.ZipFile(tmp_path / "curves.xlsx", "w") as workbook:
        workbook.writestr("[Content_Types].xml", "<Types/>")
    for file in ("curves.csv", "curves.xlsx"):
        assert not is_readable(tmp_path / file)
        with pytest.raises(pb.InputError, match=r"not a scan archive .*, a NIfTI image .*, a DICOM series .*, or "):
            pb.load(tmp_path / file)
    with pytest.raises(pb.InputError, match="this is a folder"):
        pb.load(tmp_path)


def test_an_archive_is_known_under_any_name(tmp_path):
    renamed = shutil.move(archive_sample(tmp_path), tmp_path / "scan.dat")
    assert describe(renamed)["format"] == "scan archive"
