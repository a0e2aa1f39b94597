"""Masks and atlases on other grids."""

from itertools import product

import nibabel as nib
import numpy as np
import pydicom
import pytest
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

import pgdk_bridge as pb
from pgdk_bridge.corrections.resampling import resampled_labels
from pgdk_bridge.io.image import DynamicImage
from pgdk_bridge.io.images.regions import read_atlas, read_mask

SHAPE = (16, 14, 12)
AFFINE = from_matvec(np.diag([-2.0, 2, 2.5]), [15, -13, -14])
IMAGE = DynamicImage(np.zeros((*SHAPE, 1), np.float32), AFFINE)


def distances(shape, affine):
    """From the centre of a ball, in mm."""
    return np.linalg.norm(apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1)) - [3, -2, 1], axis=-1)


def ball(shape, affine):
    distance = distances(shape, affine)
    return np.select([distance < 5, distance < 10], [10, 30], 0).astype(np.int16)


def saved(folder, values, affine, space=2):
    nifti = nib.Nifti1Image(values, affine)
    nifti.set_sform(affine, space)
    nib.save(nifti, folder / "atlas.nii")
    return folder / "atlas.nii"


@pytest.mark.parametrize(("size", "method"), [(0.7, "majority"), (2.6, "nearest neighbour")])
def test_an_oblique_atlas_keeps_its_place_and_its_labels(tmp_path, size, method):
    turn = size * Rotation.from_euler("xyz", [20, -35, 100], degrees=True).as_matrix()
    shape = (round(35 / size),) * 3
    affine = from_matvec(turn, -turn @ np.divide(shape, 2))
    path = saved(tmp_path, ball(shape, affine), affine)
    with pytest.warns(pb.InputWarning, match=f"resampled .* by {method}"):
        labels, names = read_atlas(path, IMAGE)
    assert names == {10: "10", 30: "30"}
    distance = distances(SHAPE, AFFINE)
    is_clear = np.minimum(np.abs(distance - 5), np.abs(distance - 10)) > 0.87 * size
    np.testing.assert_array_equal(labels[is_clear], ball(SHAPE, AFFINE)[is_clear])
    with pytest.warns(pb.InputWarning, match="resampled"):
        assert read_mask(path, SHAPE, AFFINE).sum() == pytest.approx(4 / 3 * np.pi * 1000 / 10, rel=0.05)


def test_the_majority_wins_against_the_centre():
    labels = np.random.default_rng(1).integers(0, 3, (9, 6, 6))
    found = resampled_labels(labels, from_matvec(3 * np.eye(3), [1, 1, 1]), (3, 2, 2))
    for x, y, z in product(range(3), range(2), range(2)):
        counts = np.bincount(labels[3 * x : 3 * x + 3, 3 * y : 3 * y + 3, 3 * z : 3 * z + 3].ravel())
        assert counts[found[x, y, z]] == counts.max()
    assert (found != labels[1::3, 1::3, 1::3]).any()


def test_a_plane_takes_its_part_of_a_volume(tmp_path):
    plane = AFFINE @ from_matvec(np.eye(3), [0, 0, 6])
    with pytest.warns(pb.InputWarning, match="% of it lies outside the image"):
        found = read_mask(saved(tmp_path, ball(SHAPE, AFFINE), AFFINE), SHAPE[:2], plane)
    np.testing.assert_array_equal(found, ball(SHAPE, AFFINE)[..., 6] > 0)


def test_lost_regions_and_a_template_are_named(tmp_path):
    fine = AFFINE @ np.diag([0.25, 0.25, 0.25, 1])
    labels = ball((60, 52, 44), fine)
    labels[30, 20, 20] = 7
    with pytest.warns(pb.InputWarning) as caught:
        assert list(read_atlas(saved(tmp_path, labels, fine, space=4), IMAGE)[1]) == [10, 30]
    assert "says MNI space" in str(caught[0].message)
    assert str(caught[-1].message).endswith("are left out: 7")


@pytest.mark.parametrize(
    ("affine", "space", "message"),
    [
        (AFFINE + 100 * np.eye(4, k=3), 2, "does not overlap the image"),
        (np.diag([0.01, 0.01, 0.01, 1]), 2, "too small to fill"),
        (np.eye(4), 2, "states no place"),
        (None, 0, "states no place"),
    ],
)
def test_refusals(tmp_path, affine, space, message):
    path = saved(tmp_path, np.ones((5, 5, 5), np.uint8), affine, space)
    with pytest.raises(pb.InputError, match=message):
        read_mask(path, SHAPE, AFFINE)
    with pytest.raises(pb.InputError, match=message):
        read_atlas(path, IMAGE)


@pytest.mark.parametrize("table", ["gtmseg.ctab", "home/FreeSurferColorLUT.txt"])
def test_freesurfers_atlas_with_its_colour_table(tmp_path, monkeypatch, table):
    lia = from_matvec(np.array([[-1.0, 0, 0], [0, 0, 1], [0, -1, 0]]), [18, -17, 16])
    nib.save(nib.MGHImage(ball((32, 32, 32), lia).astype(np.int32), lia), tmp_path / "gtmseg.mgz")
    (tmp_path / "home").mkdir()
    (tmp_path / table).write_text("#No. Label Name: R G B A\n\n 10  Left-Thalamus   0 118 14 0  2\n11 Other 1 2 3 0\n")
    monkeypatch.setenv("FREESURFER_HOME", str(tmp_path / "home"))
    with pytest.warns(pb.InputWarning, match="resampled"):
        labels, names = read_atlas(tmp_path / "gtmseg.mgz", IMAGE)
    assert names == {10: "Left-Thalamus", 30: "30"}
    assert (labels[distances(SHAPE, AFFINE) < 4] == 10).all()
    assert not labels[distances(SHAPE, AFFINE) > 11].any()


def test_freesurfers_names_are_only_for_its_own_atlases(tmp_path):
    (tmp_path / "FreeSurferColorLUT.txt").write_text("10 Left-Thalamus 0 118 14 0\n")
    nib.save(nib.MGHImage(ball(SHAPE, AFFINE), AFFINE), tmp_path / "mine.mgz")
    assert read_atlas(tmp_path / "mine.mgz", IMAGE)[1] == {10: "10", 30: "30"}
    (tmp_path / "mine.mgz").write_bytes((tmp_path / "mine.mgz").read_bytes()[:150])
    with pytest.raises(pb.InputError, match="cut short"):
        read_atlas(tmp_path / "mine.mgz", IMAGE)


@pytest.mark.parametrize(("modality", "message"), [("RTSTRUCT", "structure set.*plastimatch"), ("SEG", "dcmqi")])
def test_dicom_regions_are_named_with_the_way_in(tmp_path, modality, message):
    regions = pydicom.Dataset()
    regions.update({"Modality": modality, "SOPClassUID": pydicom.uid.RTStructureSetStorage, "SOPInstanceUID": "1.2"})
    regions.save_as(tmp_path / "RS.dcm", implicit_vr=True, enforce_file_format=True)
    with pytest.raises(pb.InputError, match=message):
        read_mask(tmp_path / "RS.dcm", SHAPE, AFFINE)
