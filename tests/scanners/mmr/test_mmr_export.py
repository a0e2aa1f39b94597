"""List mode and normalisations as the console exports them, and the clock times in their headers."""

import io

import numpy as np
import pytest
from mmr_files import Norm, random_words, write_list_mode
from pydicom import Dataset, FileMetaDataset, uid

import pgdk_bridge as pb
from pgdk_bridge.workflow.info import describe

COARSE = {"voxel_size": (16, 16, 16), "crop": False, "dead_time": "none"}
RAW_DATA_CLASS = "1.3.12.2.1107.5.9.1"


def dicom_bytes(header, data=None, *, is_newer=False):
    """Newer software keeps a binary header in the first tag. The console ends its lines with CR CR LF."""
    dataset = Dataset()
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian if is_newer else uid.ExplicitVRLittleEndian
    dataset.SOPClassUID, dataset.SOPInstanceUID, dataset.Modality = RAW_DATA_CLASS, "1.2.3", "PT"
    dataset.add_new(0x0029_0010, "LO", "SIEMENS CSA NON-IMAGE")
    dataset.add_new(0x0029_1010, "OB", b"SV10\4\3\2\1")
    dataset.add_new(0x0029_1110 if is_newer else 0x0029_1010, "OB", header.replace(b"\n", b"\r\r\n"))
    if data is not None:
        dataset.add_new(0x7FE1_1010, "OB", data)
    written = io.BytesIO()
    dataset.save_as(written, enforce_file_format=True)
    return written.getvalue()


def exported(extracted, form):
    """The file that a user names, in a folder of its own."""
    data, header = extracted.read_bytes(), extracted.with_name(f"{extracted.name}.hdr").read_bytes()
    dicom = dicom_bytes(header)
    files = {
        "dcm": {"x.dcm": dicom, "x.bf": data},
        "bf": {"x.bf": data, "x.IMA": dicom_bytes(header, is_newer=True)},
        "data in a tag": {"x.IMA": dicom_bytes(header, data)},
        "data in an implicit tag": {"1.3.12": dicom_bytes(header, data, is_newer=True)},
        "ptd": {"x.ptd": data + dicom},
        "ptd with a mark": {"x.ptd": data + dicom + len(dicom).to_bytes(4, "little") + b"LARGE_PET_LM_RAWDATA"},
    }[form]
    folder = extracted.parent / f"exported{extracted.suffix}"
    folder.mkdir()
    for name, content in files.items():
        (folder / name).write_bytes(content)
    return folder / next(iter(files))


@pytest.fixture
def extracted(tmp_path):
    return write_list_mode(tmp_path / "a.l", random_words(3000, 60)), Norm().write(tmp_path / "a.n")


@pytest.mark.parametrize("form", ["dcm", "bf", "data in a tag", "data in an implicit tag", "ptd", "ptd with a mark"])
def test_an_export_is_the_same_as_its_extracted_files(extracted, form):
    scan, norm = (exported(path, form) for path in extracted)
    assert describe(scan) == describe(extracted[0])
    assert (describe(scan)["prompts"], describe(scan)["delays"]) == (2500, 500)
    found, expected = pb.load(scan, norm=norm, **COARSE), pb.load(extracted[0], norm=extracted[1], **COARSE)
    assert found.sidecar == expected.sidecar
    np.testing.assert_array_equal(found.frame_counts, expected.frame_counts)
    np.testing.assert_array_equal(found.sensitivity, expected.sensitivity)


@pytest.mark.parametrize("form", ["dcm", "ptd"])
def test_the_folder_of_an_export_stands_for_its_scan_and_its_normalisation(extracted, form):
    scan, norm = (exported(path, form) for path in extracted)
    for file in list(norm.parent.iterdir()):
        file.rename(scan.with_name(f"norm{file.suffix}"))
    found = pb.load(scan.parent, norm=scan.parent, **COARSE)
    np.testing.assert_array_equal(found.sensitivity, pb.load(extracted[0], norm=extracted[1], **COARSE).sensitivity)


def test_half_an_export_and_the_wrong_one_are_named(extracted):
    scan, norm = (exported(path, "dcm") for path in extracted)
    with pytest.raises(pb.InputError, match="this is a normalisation; give it as --norm"):
        pb.load(norm)
    with pytest.raises(pb.InputError, match="a normalisation is needed here"):
        pb.load(scan, norm=scan)
    scan.with_suffix(".bf").rename(scan.with_name("other.bf"))
    with pytest.raises(pb.InputError, match=r"data file is missing: neither x\.bf"):
        pb.load(scan)
    with pytest.raises(pb.InputError, match=r"header is missing, which the console exports as other\.dcm"):
        pb.load(scan.with_name("other.bf"))
    with pytest.raises(pb.InputError, match="may not be copied whole"):
        pb.load(scan.with_name("other.bf").rename(scan.with_name("cut.ptd")))


@pytest.mark.parametrize(
    ("study", "injection", "dose", "expected"),
    [
        (("GMT+00:00", "09:30:00"), ("GMT+00:00", "2021:05:03", "23:00:00"), 0, None),
        (("GMT+00:00", "14:30:00"), ("GMT+00:00", "2021:05:04", "05:00:00"), 0, None),
        (("GMT+01:00", "09:30:00"), ("GMT+01:00", "2021:05:04", "09:29:00"), 2e8, -60),
        (("GMT-05:00", "09:30:00"), ("GMT+00:00", "2021:05:04", "14:00:00"), 2e8, -1800),
    ],
)
def test_the_injection_is_read_in_any_zone_and_a_blank_form_states_none(tmp_path, study, injection, dose, expected):
    keys = {"%study time (hh:mm:ss GMT+00:00)": None} | {
        f"%study time (hh:mm:ss {study[0]})": study[1],
        "%tracer injection date (yyyy:mm:dd)": injection[1],
        f"%tracer injection time (hh:mm:ss {injection[0]})": injection[2],
        "tracer activity at time of injection (Bq)": dose,
    }
    assert describe(write_list_mode(tmp_path / "a.l", random_words(600, 10), keys)).get("injection_s") == expected
