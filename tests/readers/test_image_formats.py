"""ECAT 7, Analyze, NIfTI pairs and Interfile, and the formats that are only named."""

import gzip
import json
import struct
import zipfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from dicom_files import SECRETS, classic_series, save
from image_files import (
    DURATION,
    START,
    STIR_HEADER,
    STORED,
    VALUES,
    in_patient_axes,
    run_program,
    write_ecat,
    write_interfile,
)

import pgdk_bridge as pb
from pgdk_bridge.readers.loading import load_image
from pgdk_bridge.workflow.convert import convert
from pgdk_bridge.workflow.info import describe

SIF = "29/02/2024 10:15:00 3 4 1 study1 C-11\n0 15 100 5\n15 75 200 5\n75 375 300 5\n"


def assert_is_the_scan(image):
    np.testing.assert_allclose(image.data, VALUES, rtol=1e-6)
    assert image.frames.start.tolist() == START
    assert image.frames.duration.tolist() == DURATION
    np.testing.assert_allclose(np.linalg.norm(image.affine[:3, :3], axis=0), [2, 3, 4])
    assert not any(secret in json.dumps(image.sidecar) for secret in SECRETS)


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1)])
@pytest.mark.parametrize("version", [72, 74])
def test_ecat_frames_keep_their_times_and_factors(tmp_path, order, version):
    image = pb.load(write_ecat(tmp_path / "scan", order=order, version=version))
    assert_is_the_scan(image)
    expected = {"Units": "Bq/mL", "TracerRadionuclide": "C11", "InjectionStart": 10, "InjectedRadioactivity": 185}
    expected |= {"BodyWeight": 72.5, "ImageDecayCorrected": True, "ImageDecayCorrectionTime": 0}
    assert {key: image.sidecar[key] for key in expected} == expected


def test_ecat_lies_as_dcm2niix_places_it(tmp_path):
    image = pb.load(write_ecat(tmp_path / "pet.v", calibration=4.0))
    run_program("dcm2niix", "-f", "theirs", "-z", "n", "-o", ".", "pet.v", folder=tmp_path)
    theirs = nib.load(tmp_path / "theirs.nii")
    their_values, _ = in_patient_axes(theirs.get_fdata(), theirs.affine)
    our_values, our_affine = in_patient_axes(image.data, image.affine)
    np.testing.assert_allclose(our_values, their_values, rtol=1e-6)
    np.testing.assert_allclose(our_affine @ [2, 1.5, 1, 1], [0, 0, 0, 1], atol=1e-6)


def test_ecat_written_by_medcon(tmp_path):
    nib.save(nib.Nifti1Image(STORED.astype(np.int16), np.diag([2, 3, 4, 1])), tmp_path / "in.nii")
    run_program("medcon", "-f", "in.nii", "-c", "ecat7", "ecat6", "-n", "-o", "out", folder=tmp_path)
    with pytest.warns(pb.InputWarning):  # MedCon has no times to write, and writes "feet first prone" for unknown
        image = pb.load(tmp_path / "out.v")
    np.testing.assert_array_equal(image.data, STORED)
    with pytest.raises(pb.InputError, match=r"ECAT 6 .*medcon -c ecat7"):
        pb.load(tmp_path / "out.img")


def test_the_ecat_sample_of_nibabel():
    path = Path(nib.__file__).parent / "tests" / "data" / "tinypet.v"
    with pytest.warns(pb.InputWarning, match="injection 143 hours"):
        image = pb.load(path)
    np.testing.assert_allclose(image.data, nib.ecat.load(path).get_fdata(), rtol=1e-6)
    assert image.frames.start.tolist() == [1500.016]
    assert image.sidecar["ImageDecayCorrectionTime"] == 0


def test_an_ecat_image_that_is_not_calibrated_keeps_its_values(tmp_path):
    with pytest.warns(pb.InputWarning, match="factor of 4 is not applied"):
        image = pb.load(write_ecat(tmp_path / "pet.v", calibration=4.0, calibrated=0))
    assert_is_the_scan(image)
    assert image.sidecar["Units"] == "arbitrary"


@pytest.mark.parametrize(
    ("processing", "made", "not_made"),
    [
        (0x383, {"Normalisation", "Attenuation", "Scatter"}, set()),
        (0x205, {"Normalisation", "Attenuation"}, {"Scatter"}),
        (0x301, {"Normalisation"}, {"Attenuation", "Scatter"}),
        (0x200, set(), set()),
    ],
)
def test_the_corrections_of_an_ecat_image(tmp_path, processing, made, not_made):
    corrections = pb.load(write_ecat(tmp_path / "pet.v", processing=processing)).acquisition.corrections
    assert corrections == dict.fromkeys(made, "by the scanner's software") | dict.fromkeys(not_made, "none")


def test_the_user_may_name_the_method_of_a_scanners_correction(tmp_path):
    facts = {"AttenuationCorrection": "Ge-68 transmission", "TracerName": "raclopride", "InjectionStart": 0}
    facts |= {"InjectedRadioactivity": 370, "InjectedRadioactivityUnits": "MBq", "ModeOfAdministration": "bolus"}
    facts |= {"AcquisitionMode": "3D", "ReconMethodName": "FBP", "ReconFilterType": "none"}
    facts |= {"ReconMethodParameterLabels": ["none"]}
    written = convert([write_ecat(tmp_path / "pet.v")], tmp_path / "set", overwrite=False, bids=True, bids_facts=facts)
    assert pb.load(written).sidecar["AttenuationCorrection"] == "Ge-68 transmission"


def test_the_decay_state_of_an_ecat_image(tmp_path):
    assert pb.load(write_ecat(tmp_path / "a.v", processing=0x183)).sidecar["ImageDecayCorrected"] is False
    assert "ImageDecayCorrected" not in pb.load(write_ecat(tmp_path / "b.v", processing=0)).sidecar
    assert pb.load(write_ecat(tmp_path / "c.v", decay_to=10)).sidecar["ImageDecayCorrectionTime"] == 10


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"order": (0, 2)}, "1 of the 3 frames are missing"),
        ({"ids": [0x01010001, 0x02010001, 0x03010001]}, "gated image of 3 gates"),
        ({"ids": [0x01010001, 0x01011001, 0x01012001]}, "multi-bed image of 3 bed"),
        ({"file_type": 11}, "holds sinograms"),
    ],
)
def test_ecat_files_that_are_no_dynamic_image(tmp_path, change, message):
    with pytest.raises(pb.InputError, match=message):
        pb.load(write_ecat(tmp_path / "pet.v", **change))


def test_an_ecat_directory_over_two_blocks_that_loops_and_lists_a_deleted_frame(tmp_path):
    content = bytearray(write_ecat(tmp_path / "pet.v").read_bytes())
    added = len(content) // 512 + 1
    second = struct.pack(">4i", 29, added, 2, 2) + content[560:576] + struct.pack(">4i", 0x01010009, 3, 4, -1)
    struct.pack_into(">4i", content, 512, 29, added, 0, 2)
    (tmp_path / "pet.v").write_bytes(content + second.ljust(512, b"\0"))
    assert_is_the_scan(pb.load(tmp_path / "pet.v"))


@pytest.mark.parametrize("kind", [nib.AnalyzeImage, nib.Nifti1Pair, nib.Nifti2Pair])
@pytest.mark.parametrize("name", ["pet.img", "pet.hdr", "pet.img.gz"])
def test_a_pair_has_the_timing_of_its_sif(tmp_path, kind, name):
    nib.save(kind(VALUES.astype(np.float32), np.diag([-2, 3, 4, 1])), tmp_path / name)
    assert pb.load(tmp_path / name).frames is None
    (tmp_path / "pet.sif").write_text(SIF)
    image = pb.load(tmp_path / name)
    assert_is_the_scan(image)
    assert image.sidecar["TracerRadionuclide"] == "C11"


def test_a_big_endian_analyze_image_with_spms_factor_and_a_sif_of_another_scan(tmp_path):
    header = nib.Spm2AnalyzeHeader(endianness=">")
    header.set_data_dtype(np.int16)
    header.set_data_shape(STORED.shape)
    header["scl_slope"] = 0.25
    header["descrip"] = b"Decay corrected."
    (tmp_path / "PET.HDR").write_bytes(header.binaryblock)
    (tmp_path / "PET.IMG").write_bytes(STORED.T.astype(">i2").tobytes())
    (tmp_path / "PET.SIF").write_text("29/02/2024 10:15:00 1 4 1\n0 15 100 5\n")
    with pytest.warns(pb.InputWarning, match=r"lists 1 frame\(s\), but the image has 3"):
        image = pb.load(tmp_path / "PET.IMG")
    np.testing.assert_array_equal(image.data, STORED / 4)
    assert image.frames is None
    assert image.sidecar["ImageDecayCorrected"] is True


def test_the_pair_of_the_faults_page(shared):
    assert pb.load(shared / "data/faults/other_formats/pair.hdr").data.shape == (12, 12, 4, 25)


@pytest.mark.parametrize("name", ["pet.hv", "pet.v"])
def test_interfile_as_stir_writes_it(tmp_path, name):
    write_interfile(tmp_path / "pet.hv")
    image = pb.load(tmp_path / name)
    assert_is_the_scan(image)
    assert image.affine.tolist() == [[-2, 0, 0, 4], [0, -3, 0, 6], [0, 0, -4, 0], [0, 0, 0, 1]]
    assert image.sidecar["Units"] == "Bq/mL"
    assert image.sidecar["TracerRadionuclide"] == "F18"


def test_interfile_as_the_hrrt_writes_it_one_frame_to_a_file(tmp_path):
    for frame in range(3):
        lines = [f"matrix size [{n + 1}] := {size}" for n, size in enumerate(VALUES.shape[:3])]
        lines += [f"scaling factor (mm/pixel) [{n}] := {n + 1},0" for n in (1, 2, 3)]
        lines += [rf"!name of data file := D:\recon\frame{frame}.i", "!originating system := HRRT"]
        lines += ["number format := float", "number of bytes per pixel := 4"]
        lines += [f"image duration := {DURATION[frame]}", f"image relative start time := {START[frame]}"]
        (tmp_path / f"frame{frame}.i.hdr").write_text("\r\n".join(["!INTERFILE", *lines]))
        VALUES[..., frame].T.astype("<f4").tofile(tmp_path / f"frame{frame}.i")
    assert_is_the_scan(load_image(sorted(tmp_path.glob("*.i"), reverse=True)))


def test_interfile_written_by_medcon(tmp_path):
    nib.save(nib.Nifti1Image(VALUES[..., 0].astype(np.float32), np.diag([2, 3, 4, 1])), tmp_path / "in.nii")
    run_program("medcon", "-f", "in.nii", "-c", "intf", "-n", "-o", "out", folder=tmp_path)
    image = pb.load(tmp_path / "out.h33")
    np.testing.assert_array_equal(image.data, VALUES[..., :1])
    np.testing.assert_allclose(describe(tmp_path / "out.i33")["voxel_size_mm"], [2, 3, 4], rtol=1e-5)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("label [1] := x", "label [1] := tangential coordinate", "sinograms or list mode"),
        ("type of data := PET", "type of data := Gated", "gated image"),
        ("size [1] := 5", "size [1] := 5000000000", "over the limit"),
        ("size [1] := 5", "size [1] := 5\nmatrix size[1] := 6", "must have one value"),
        ("bytes[3] := 240", "bytes[3] := 250", "pet.v is cut short"),
        ("bytes[3] := 240", "bytes[3] := 0", "frames overlap"),
        ("[3] := 4", "[3] := four", "must be a number, found 'four'"),
        (":= pet.v", ":= other.v", "other.v: no such file"),
    ],
)
def test_interfile_faults_are_named(tmp_path, old, new, message):
    with pytest.raises(pb.InputError, match=message):
        pb.load(write_interfile(tmp_path / "pet.hv", STIR_HEADER.replace(old, new)))


def test_a_position_other_than_head_first_supine_is_doubted(tmp_path):
    with pytest.warns(pb.InputWarning, match="lay feet_in supine.*check left and right"):
        pb.load(write_interfile(tmp_path / "pet.hv", STIR_HEADER.replace("head_in", "feet_in")))
    with pytest.warns(pb.InputWarning, match="lay head first prone"):
        assert_is_the_scan(pb.load(write_ecat(tmp_path / "scan.v", orientation=1)))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("pet.mnc", b"\x89HDF", "MINC image.*mnc2nii"),
        ("pet", b"NRRD0004\n", "NRRD image.*Slicer"),
        ("pet.mha", b"ObjectType = Image", "MetaImage"),
        ("pet.PAR", b"# ===", "PAR/REC.*dcm2niix"),
        ("scan.ptd", b"\0" * 200, "ptd file ends with its header, but none is there"),
        ("LIST0000.BLF", b"\x89HDF", "GE raw data"),
        ("export.tar.gz", gzip.compress(b"x"), "tar archive.*unpack"),
        ("pet.v.gz", gzip.compress(b"MATRIX72v"), "compressed ECAT 7.*gunzip"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_format_that_is_not_read_is_named_with_the_way_in(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    for path in (tmp_path / name, tmp_path):
        with pytest.raises(pb.InputError, match=message):
            pb.load(path)


def test_every_command_names_an_archive_of_dicom(pgdk, tmp_path):
    with zipfile.ZipFile(tmp_path / "export.zip", "w") as archive:
        for file in save(tmp_path / "in", classic_series()[:1]).iterdir():
            archive.write(file, file.name)
    output = ["-o", tmp_path / "out.nii.gz"]
    for command, more in [(["info"], []), (["convert"], output), (["denoise"], output), (["fit", "suv"], output)]:
        assert "zip archive" in pgdk(*command, tmp_path / "export.zip", *more).err


def test_interfile_as_siemens_writes_it_with_each_frame_corrected_to_its_own_start(tmp_path):
    for frame, start in enumerate(START):
        lines = [f"matrix size[{n + 1}]:={size}" for n, size in enumerate(VALUES.shape[:3])]
        lines += [f"scale factor (mm/pixel) [{n}]:={n + 1}" for n in (1, 2, 3)]
        lines += [f"!name of data file:=f{frame}.v", "image data byte order:=LITTLEENDIAN", "%patient orientation:=HFS"]
        lines += ["number format:=float", "!number of bytes per pixel:=4", "quantification units:=Bq/ml"]
        lines += ["isotope name:=C-11", "isotope gamma halflife (sec):=1223", "%decay correction:=reftime"]
        lines += [f"!image duration (sec):={DURATION[frame]}", f"!image relative start time (sec):={start}"]
        own_start = "10:{:02}:{:02}".format(*divmod(start, 60))
        clocks = {"study": "10:00:00", "tracer injection": "09:59:40", "decay correction reference": own_start}
        for name, clock in clocks.items():
            lines += [f"%{name} date (yyyy:mm:dd):=2024:02:29", f"%{name} time (hh:mm:ss GMT+00:00):={clock}"]
        (tmp_path / f"f{frame}.v.hdr").write_text("\r\n".join(["!INTERFILE:=", *lines]))
        (VALUES[..., frame] * 0.5 ** (start / 1223)).T.astype("<f4").tofile(tmp_path / f"f{frame}.v")
    image = load_image(sorted(tmp_path.glob("*.hdr")))
    assert_is_the_scan(image)
    assert image.sidecar["ImageDecayCorrected"]
    assert image.sidecar["ImageDecayCorrectionTime"] == 0
    assert image.sidecar["InjectionStart"] == -20


def test_interfile_as_castor_writes_it_with_all_frames_in_one_file(tmp_path):
    lines = ["!INTERFILE := ", "CASToR version := 3.1", "!name of data file := pet.img", "!GENERAL IMAGE DATA "]
    lines += ["!type of data := Dynamic", "!total number of images := 9", "imagedata byte order := LITTLEENDIAN"]
    lines += ["number of time frames := 3", "process status := "]
    for start, duration in zip(START, DURATION, strict=True):
        lines += [f"!matrix size [{n + 1}] := {size}" for n, size in enumerate(VALUES.shape[:3])]
        lines += [f"scaling factor (mm/pixel) [{n}] := {n + 1}" for n in (1, 2, 3)]
        lines += [f"first pixel offset (mm) [{n}] := 0" for n in (1, 2, 3)]
        lines += ["!number format := short float", "!number of bytes per pixel := 4"]
        lines += ["data rescale offset := 0", "data rescale slope := 1", "quantification units := 1"]
        lines += [f"!image duration (sec) := {duration}", f"!image start time (sec) := {start}"]
    (tmp_path / "pet.hdr").write_text("\n".join(lines))
    VALUES.T.astype("<f4").tofile(tmp_path / "pet.img")
    image = pb.load(tmp_path / "pet.hdr")
    assert_is_the_scan(image)
    assert (image.affine @ [2, 1.5, 1, 1]).tolist() == [0, 0, 0, 1]
