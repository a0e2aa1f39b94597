"""Other programs' transforms. Each writer here follows its program's definition, and none uses the readers' code."""

from functools import cache

import h5py
import nibabel as nib
import numpy as np
import pytest
from moving_head import head, pose
from nibabel.affines import apply_affine, from_matvec
from numpy.linalg import inv
from scipy.io import savemat
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

import pgdk_bridge as pb
from pgdk_bridge.io.image import DynamicImage, read_nifti
from pgdk_bridge.io.tables.poses import read_poses
from pgdk_bridge.io.tables.transform import read_transform
from pgdk_bridge.motion.realign import realigned
from pgdk_bridge.recon.recipe import denoising_recipe
from pgdk_bridge.workflow.guide import read_guide
from pgdk_bridge.workflow.inputs import with_inputs_read

SHAPE = (22, 24, 18)
LPS = np.diag([-1.0, -1, 1, 1])
TILT = pose((0, 0, 0), (8, 0, -5))
AFFINES = {
    "right-handed": TILT @ from_matvec(np.diag([3, 3, 3.5]), [-10, -50, 5]),
    "left-handed": TILT @ from_matvec(np.diag([-3, 3, 3.5]), [50, -50, 5]),
}
TRUE = np.array([pose((1, -2, 1.5), (4, -5, 6)), np.eye(4), pose((-2, 1, 0), (-5, 3, -4))])


@cache
def frames_of(hand):
    """A moving head whose centre of gravity lies far from the middle of the image, and the same head at rest."""
    grid = pb.Grid(SHAPE, 3, affine=AFFINES[hand])
    return [np.pad(head(grid, poses, 0), [(0, 14), (0, 0), (0, 6), (0, 0)]) for poses in (TRUE, [np.eye(4)] * 3)]


def nifti(path, values, affine):
    nib.save(nib.Nifti1Image(values, affine), path)
    return read_nifti(path)


def turn(axis, angle):
    """The rotation that SPM and FSL build from, with +sin above the diagonal."""
    a, b = [(1, 2), (0, 2), (0, 1)][axis]
    matrix = np.eye(4)
    matrix[[a, a, b, b], [a, b, a, b]] = np.cos(angle), np.sin(angle), -np.sin(angle), np.cos(angle)
    return matrix


def parameters_of(matrix, compose):
    return least_squares(lambda values: (compose(values) - matrix).ravel(), np.zeros(6), xtol=1e-14).x


def to_fsl(image):
    """From mm to FSL's scaled voxels."""
    flip = np.eye(4)
    if np.linalg.det(image.affine) > 0:
        flip[0] = -1, 0, 0, image.data.shape[0] - 1
    return np.diag([*np.linalg.norm(image.affine[:3, :3], axis=0), 1]) @ flip @ inv(image.affine)


def flirt(moving_to_reference, moving, reference):
    return to_fsl(reference) @ moving_to_reference @ inv(to_fsl(moving))


def fsl_parameters(image, centre):
    def compose(p):
        return pose(p[3:] + centre) @ turn(0, p[0]) @ turn(1, -p[1]) @ turn(2, p[2]) @ pose(-centre)

    return np.array([parameters_of(flirt(inv(each), image, image), compose) for each in TRUE])


def centre_of_gravity(values):
    return np.average(np.indices(values.shape).reshape(3, -1), axis=1, weights=values.ravel())


def words(values):
    return " ".join(f"{value:.12g}" for value in np.ravel(values))


def itk_records(fixed_to_moving, kind="AffineTransform"):
    """ITK turns about a centre, in LPS."""
    matrix, centre = LPS @ fixed_to_moving @ LPS, np.array([12.0, -30, 7])
    rotation = {
        "AffineTransform": matrix[:3, :3].ravel(),
        "Euler3DTransform": parameters_of(
            matrix, lambda p: pose(p[3:]) @ turn(2, -p[2]) @ turn(0, -p[0]) @ turn(1, p[1])
        )[:3],
        "VersorRigid3DTransform": Rotation.from_matrix(matrix[:3, :3]).as_quat(canonical=True)[:3],
    }[kind]
    return f"{kind}_double_3_3", np.r_[rotation, apply_affine(matrix, centre) - centre], centre


def write_itk(path, records):
    text = "#Insight Transform File V1.0\n"
    for number, (name, parameters, fixed) in enumerate(records):
        text += f"#Transform {number}\nTransform: {name}\n"
        text += f"Parameters: {words(parameters)}\nFixedParameters: {words(fixed)}\n" * bool(len(parameters))
    path.write_text(text)
    return path


def write_lta(path, source_to_target, source, target, *, of_voxels=False):
    matrix = inv(target.affine) @ source_to_target @ source.affine if of_voxels else source_to_target
    text = f"# transform file\n\ntype      = {int(not of_voxels)} # a comment\nnxforms   = 1\n"
    text += "mean      = 0 0 0\nsigma     = 1\n1 4 4\n" + "".join(f"{words(row)} \n" for row in matrix)
    for name, image in (("src", source), ("dst", target)):
        shape, sizes = np.array(image.data.shape[:3]), np.linalg.norm(image.affine[:3, :3], axis=0)
        text += f"{name} volume info\nvalid = 1  # volume info valid\nfilename = my scans/{name}.mgz\n"
        text += f"volume = {words(shape)}\nvoxelsize = {words(sizes)}\n"
        text += "".join(f"{axis}ras   = {words(image.affine[:3, n] / sizes[n])}\n" for n, axis in enumerate("xyz"))
        text += f"cras   = {words(apply_affine(image.affine, shape / 2))}\n"
    path.write_text(text + "subject bert\nfscale 0.1\n")
    return path


def saved(path, rows, titles=""):
    np.savetxt(path, rows, delimiter="\t", header=titles.replace(" ", "\t"), comments="")
    return path


def spm(folder, image, still):
    def compose(p):
        return pose(p[:3]) @ turn(0, p[3]) @ turn(1, p[4]) @ turn(2, p[5])

    return saved(folder / "rp_pet.txt", [parameters_of(inv(each), compose) for each in TRUE])


def mcflirt_parameters(folder, image, still):
    centre = apply_affine(to_fsl(image) @ image.affine, centre_of_gravity(still))
    return saved(folder / "pet_mcf.par", fsl_parameters(image, centre).round(9))


def mcflirt_matrices(folder, image, still):
    (folder / "pet_mcf.mat").mkdir()
    for number, each in enumerate(TRUE):
        saved(folder / f"pet_mcf.mat/MAT_{number:04}", flirt(inv(each), image, image))
    return folder / "pet_mcf.mat"


def itk(folder, image, still):
    kinds = "Euler3DTransform", "AffineTransform", "VersorRigid3DTransform"
    return write_itk(folder / "sub-01_from-orig_to-petref_desc-hmc_xfm.txt", map(itk_records, TRUE, kinds))


def freesurfer(folder, image, still):
    (folder / "lta").mkdir()
    for number, each in enumerate(TRUE, 9):
        write_lta(folder / f"lta/tp{number}.lta", inv(each), image, image, of_voxels=number == 9)
    return folder / "lta"


def petprep(folder, image, still):
    centre = centre_of_gravity(still) * [3, 3, 3.5]
    rows = []
    for each in TRUE:
        matrix = flirt(inv(each), image, image)
        back = matrix[:3, :3].T
        rows.append(np.r_[matrix[:3, 3] - back @ centre + centre, Rotation.from_matrix(back).as_euler("XYZ"), 1])
    titles = "trans_x trans_y trans_z rot_x rot_y rot_z dvars"
    return saved(folder / "sub-01_desc-confounds_timeseries.tsv", rows, titles)


def petprep_beside_its_transforms(folder, image, still):
    itk(folder, image, still)
    return petprep(folder, image, np.ones_like(still))


def petprep_hmc(folder, image, still):
    rows = np.c_[np.roll(fsl_parameters(image, np.zeros(3)), 3, axis=1), np.ones(3)]
    return saved(folder / "confounds.tsv", rows, "trans_x trans_y trans_z rot_x rot_y rot_z median_tot")


PROGRAMS = spm, mcflirt_parameters, mcflirt_matrices, itk, freesurfer, petprep, petprep_beside_its_transforms


@pytest.mark.parametrize("hand", AFFINES)
@pytest.mark.parametrize("program", [*PROGRAMS, petprep_hmc])
def test_each_programs_poses_undo_the_movement(tmp_path, program, hand):
    moved, still = frames_of(hand)
    image = nifti(tmp_path / "pet.nii", moved, AFFINES[hand])
    grid = pb.Grid(moved.shape[:3], 3, affine=image.affine)
    poses = read_poses(program(tmp_path, image, still[..., 0]), 3, None, grid, image)
    np.testing.assert_allclose(poses, TRUE, atol=0.02)
    assert np.abs(realigned(moved, grid, poses) - still).mean() < 0.1 * np.abs(moved - still).mean()


def test_denoising_takes_another_programs_file(tmp_path):
    moved, still = frames_of("right-handed")
    image = nifti(tmp_path / "pet.nii", moved, AFFINES["right-handed"])
    grid = pb.Grid(moved.shape[:3], 3, affine=image.affine)
    asked = denoising_recipe(grid.shape, grid, None, {"motion": mcflirt_parameters(tmp_path, image, still[..., 0])})
    np.testing.assert_allclose(with_inputs_read(asked, 3, image=image).settings.motion, TRUE, atol=0.02)


def test_fsls_parameters_need_the_nifti_image(tmp_path):
    path = saved(tmp_path / "pet.par", [[0, 0, 0.1, 5, 0, 0]])
    grid = pb.Grid(SHAPE, 3)
    with pytest.raises(pb.InputError, match="mcflirt -mats"):
        read_poses(path, 1, None, grid)
    with pytest.raises(pb.InputError, match="give the NIfTI file"):
        read_poses(path, 1, None, grid, DynamicImage(np.indices((*SHAPE, 1))[0], grid.affine))


ONTO_PET = pose((20, -8, 12), (7, -4, 9))
FIRST = pose((3, 1, -2), (0, 20, 5))


def ants(path, fixed_to_moving):
    name, parameters, fixed = itk_records(fixed_to_moving)
    savemat(path, {name: parameters[:, None], "fixed": fixed[:, None]}, format="4")
    return path


def composite():
    return [("CompositeTransform_double_3_3", [], []), itk_records(inv(FIRST @ ONTO_PET)), itk_records(FIRST)]


def hdf5(path, records):
    with h5py.File(path, "w") as file:
        for number, (name, parameters, fixed) in enumerate(records):
            group = file.create_group(f"TransformGroup/{number}")
            group["TransformType"] = [name.encode()]
            if len(parameters):
                group["TransformParameters"], group["TransformFixedParameters"] = parameters, fixed
    return path


REGISTRATIONS = {
    "mr.txt": lambda path, mr, pet: saved(path, ONTO_PET),
    "mr.tfm": lambda path, mr, pet: write_itk(path, [itk_records(inv(ONTO_PET))]),
    "composite.tfm": lambda path, mr, pet: write_itk(path, composite()),
    "composite.h5": lambda path, mr, pet: hdf5(path, composite()),
    "sub-01_from-petref_to-T1w_xfm.txt": lambda path, mr, pet: write_itk(path, [itk_records(ONTO_PET)]),
    "0GenericAffine.mat": lambda path, mr, pet: ants(path, inv(ONTO_PET)),
    "mr2pet.mat": lambda path, mr, pet: saved(path, flirt(ONTO_PET, mr, pet)),
    "pet2mr.mat": lambda path, mr, pet: saved(path, flirt(inv(ONTO_PET), pet, mr)),
    "forward.lta": lambda path, mr, pet: write_lta(path, ONTO_PET, mr, pet, of_voxels=True),
    "template.reg.lta": lambda path, mr, pet: write_lta(path, inv(ONTO_PET), pet, mr),
}


def mr_and_pet(folder, hand):
    """The MR shows the head elsewhere, on a right-handed grid of its own."""
    still = frames_of(hand)[1][..., 0]
    pet = nifti(folder / "pet.nii", still, AFFINES[hand])
    affine = inv(ONTO_PET) @ pet.affine @ pose((0, -3, 0))
    values = np.pad(still, [(0, 0), (3, 5), (0, 0)])
    if hand == "left-handed":
        values, affine = values[::-1], affine @ from_matvec(np.diag([-1, 1, 1]), [len(values) - 1, 0, 0])
    return nifti(folder / "mr.nii", values, affine), pet


@pytest.mark.parametrize("hand", AFFINES)
@pytest.mark.parametrize("name", REGISTRATIONS)
def test_each_programs_registration_brings_the_guide_onto_the_pet(tmp_path, name, hand):
    mr, pet = mr_and_pet(tmp_path, hand)
    path = REGISTRATIONS[name](tmp_path / name, mr, pet)
    grid = pb.Grid(pet.data.shape[:3], 3, affine=pet.affine)
    placed = read_guide(tmp_path / "mr.nii", path, grid.shape, grid)
    np.testing.assert_allclose(placed.transform, ONTO_PET, atol=1e-3)
    np.testing.assert_allclose(placed.values, pet.data[..., 0], atol=0.01)


def test_a_mu_map_is_moved_before_the_pets_grid_is_known(tmp_path):
    ct, pet = mr_and_pet(tmp_path, "left-handed")
    lta = write_lta(tmp_path / "reg.lta", inv(ONTO_PET), pet, ct)
    np.testing.assert_allclose(read_transform(lta, ct), ONTO_PET, atol=1e-3)
    matrix = saved(tmp_path / "ct.mat", flirt(ONTO_PET, ct, pet))
    with pytest.raises(pb.InputError, match=r"# pet: pet\.nii\.gz"):
        read_transform(matrix, ct)
    matrix.write_text("# pet: pet.nii\n" + matrix.read_text())
    np.testing.assert_allclose(read_transform(matrix, ct), ONTO_PET, atol=1e-3)


def test_transforms_that_cannot_be_used(tmp_path):
    mr, pet = mr_and_pet(tmp_path, "left-handed")
    other = DynamicImage(mr.data, np.diag([9.0, 9, 9, 1]))
    whole = write_lta(tmp_path / "whole.lta", ONTO_PET, mr, pet).read_text()
    (tmp_path / "cut.lta").write_text(whole[:300])
    (tmp_path / "coronal.lta").write_text(whole.replace("= 1 # a comment", "= 21"))
    faults = {
        "neither the PET nor": write_lta(tmp_path / "other.lta", ONTO_PET, other, other),
        "not a whole LTA": tmp_path / "cut.lta",
        "lta_convert": tmp_path / "coronal.lta",
        "holds 3 transforms": itk(tmp_path, pet, None),
        "scales or shears": write_itk(tmp_path / "affine.tfm", [itk_records(np.diag([1.1, 1, 1, 1]))]),
        "DisplacementField": hdf5(tmp_path / "warp.h5", [*composite(), ("DisplacementFieldTransform", [0.0], [0.0])]),
        "not a whole ITK": write_itk(tmp_path / "cut.tfm", [("AffineTransform_double_3_3", [1, 0, 0, 0], [])]),
    }
    for message, path in faults.items():
        with pytest.raises(pb.InputError, match=message):
            read_transform(path, mr, pet)
