"""Mu maps: their units, and how they are moved onto the PET's grid."""

import nibabel as nib
import numpy as np
import pytest

import pgdk_bridge as pb
from pgdk_bridge.corrections.mu_map import MuMap, mu_per_mm, units_by_value
from pgdk_bridge.io.tables.transform import read_transform
from pgdk_bridge.readers.anatomy import load_anatomy
from pgdk_bridge.scanners.common.assumptions import CommonAssumptions
from pgdk_bridge.scanners.common.attenuation import mu_map_of
from pgdk_bridge.scanners.common.grids import placed


def mu_map_from(path, transform, grid):
    return mu_map_of(path, load_anatomy(path), transform, CommonAssumptions(bone_slope=0.4), grid)


@pytest.mark.parametrize(
    ("air", "water", "bone", "mu_bone"), [(-1000, 0, 1000, 1.4), (0, 0.096, 0.192, 2), (0, 0.0096, 0.0192, 2)]
)
def test_a_ct_is_converted_and_moved_through_its_affine_and_the_transform(tmp_path, air, water, bone, mu_bone):
    values = np.full((40, 30, 20), air, np.float32)
    values[4:36, 4:26, 4:16], values[24:36, 4:16, 4:16] = water, bone
    affine = np.array([[0, -0.5, 0, 107.25], [0.5, 0, 0, -9.75], [0, 0, 0.5, -4.75], [0, 0, 0, 1]])
    nib.save(nib.Nifti1Image(values, affine), tmp_path / "ct.nii")
    grid = placed(pb.Grid((31, 31, 15), 1), np.diag([1.0, 1, -1, 1]))
    # The bone is at (102.5, 5, 0). A quarter turn about z takes it to (-5, 102.5, 0), and the shift to (-5, 2.5, 2).
    mu = mu_map_from(tmp_path / "ct.nii", "0,-100,2,0,0,90", grid).on_grid(grid)
    np.testing.assert_allclose(
        [mu[15 - 5, 15 + 2, 7 - 2], mu[15 + 4, 15, 7 - 2], mu[15, 15, 7 + 4]], [0.0096 * mu_bone, 0.0096, 0], atol=1e-5
    )
    with pytest.raises(pb.InputError, match=r"ct\.nii: nothing of it lies in the PET's field of view"):
        mu_map_from(tmp_path / "ct.nii", None, grid)


def test_transforms_are_read_from_files_and_must_be_rigid(tmp_path):
    matrix = read_transform([1, 2, 3, 10, 20, 30])
    np.savetxt(tmp_path / "move.txt", matrix)
    np.testing.assert_allclose(read_transform(tmp_path / "move.txt"), matrix)
    for bad, cause in ((np.diag([2, 1, 1, 1]), "scales or shears"), ("1,2", "3 or 6 numbers")):
        with pytest.raises(pb.InputError, match=cause):
            read_transform(bad)


def test_a_siemens_map_is_known_by_its_soft_tissue_and_an_mr_image_is_refused():
    dixon = np.repeat(np.float32([0, 224, 854, 1000]), [50, 5, 15, 30])
    assert units_by_value(dixon) == "per-cm-x10000"
    np.testing.assert_allclose(mu_per_mm(dixon, "per-cm-x10000")[-1], 0.01)
    with pytest.raises(pb.InputError, match="neither mu per mm"):
        units_by_value(np.random.default_rng(0).normal(1000, 30, 1000).round())


def test_the_covering_grid_holds_the_whole_map_and_little_more():
    values = np.zeros((30, 30, 30), np.float32)
    values[5:15, 10:28, 2:8] = 0.01
    mu_map = MuMap(values, np.diag([2.0, 2, 2, 1])).moved(read_transform("0,-30,0,0,0,90"))
    like = placed(pb.Grid((20, 20, 20), 2), np.diag([-1.0, -1, -1, 1]))
    for voxel_size in (None, 3):
        grid = mu_map.covering_grid(like, voxel_size)
        np.testing.assert_allclose(mu_map.on_grid(grid).sum() * np.prod(grid.voxel_size), values.sum() * 8, rtol=0.02)
        assert (np.multiply(grid.shape, grid.voxel_size) <= np.add([36, 20, 12], 12)).all()
    inside = mu_map.covering_grid(like, inside=True)
    np.testing.assert_allclose(mu_map.on_grid(inside).sum(), mu_map.on_grid(like).sum(), rtol=1e-5)
    assert inside.shape[0] < 5
