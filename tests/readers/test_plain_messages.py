"""Ordinary requests work, and a refusal names what the file is and the way in."""

import numpy as np
import pytest
from dicom_files import Truth, classic_series, save
from image_files import write_ecat, write_interfile
from small_scans import write_archive

import pgdk_bridge as pb

HDF5 = b"\x89HDF\r\n\x1a\n" + bytes(700)


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("scan.petsird.h5", HDF5, "PETSIRD in its HDF5 form"),
        ("scan.h5", HDF5 + bytes(3000) + b"PETSIRD\0", "binary form"),
        ("scan.petsird", HDF5, "PETSIRD in its HDF5 form"),
        ("scan.h5", HDF5, "MINC 2 or GE"),
    ],
    ids=["by name", "by content", "by suffix", "other"],
)
def test_petsird_in_hdf5_is_told_from_other_hdf5(pgdk, tmp_path, name, content, words):
    (tmp_path / name).write_bytes(content)
    assert words in pgdk("info", tmp_path / name).err


def test_the_way_in_that_is_named_for_passes_works(pgdk, tmp_path):
    for number in (3, 4):
        truth = Truth(duration=(60,), first_start=100 * (number - 3))
        save(tmp_path / f"passes/{number}", classic_series(truth=truth, series_number=number))
    command = "convert", tmp_path / "passes", "-o", tmp_path / "pet.nii"
    assert "passes of one scan do, so join them with --series 3,4" in pgdk(*command).err
    done = pgdk(*command, "--series", "3,4")
    assert done.code == 0 and "Left out" not in done.err
    assert pb.load(tmp_path / "pet.nii").frames.start.tolist() == [0, 100]


@pytest.mark.parametrize(("name", "write"), [("two.v", write_ecat), ("pet.hv", write_interfile)])
def test_an_image_is_converted_again_under_its_own_stem(pgdk, tmp_path, name, write):
    source = write(tmp_path / name)
    output = source.with_suffix(".nii.gz")
    source.with_suffix(".json").write_text("{}")
    assert "no earlier result" in pgdk("convert", source, "-o", output, "--overwrite").err
    source.with_suffix(".json").unlink()
    for _ in range(2):
        assert pgdk("convert", source, "-o", output, "--overwrite").code == 0
    np.testing.assert_array_equal(pb.load(output).data, pb.load(source).data)


@pytest.mark.parametrize(
    ("words", "size"),
    [
        ("--voxel-size 4", 4),
        ("--voxel-size=1.5", 1.5),
        ("--voxel-size 2 3 4", (2, 3, 4)),
        ("--voxel-size 2,3,4", (2, 3, 4)),
    ],
)
def test_one_voxel_size_gives_cubes(pgdk, tmp_path, monkeypatch, words, size):
    monkeypatch.setattr("pgdk_bridge.report.page.report_page", lambda *_: "")
    scan = write_archive(tmp_path / "scan.npz")
    assert pgdk("reconstruct", *words.split(), scan, "--method", "osem", "-o", tmp_path / "out").code == 0
    np.testing.assert_allclose(np.diag(pb.load(tmp_path / "out/pet.nii.gz").affine)[:3], size)


@pytest.mark.parametrize("words", ["--shape 20000 20000 1", "--shape 99999 99999 9999", "--voxel-size 0.0005"])
def test_a_huge_grid_is_refused_before_any_memory_is_taken(pgdk, tmp_path, words):
    done = pgdk("reconstruct", write_archive(tmp_path / "scan.npz"), *words.split(), "-o", tmp_path / "out")
    assert done.code == 2 and "over the limit" in done.err and "smaller shape" in done.err
