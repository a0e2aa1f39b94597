"""A mu map for raw data may come in any format that is read."""

import json

import nibabel as nib
import numpy as np
import pytest
from dicom_files import Truth, changed, classic_series, save
from image_files import VALUES, write_ecat
from mmr_files import random_words, write_header, write_list_mode
from pydicom import uid

import pgdk_bridge as pb

pytestmark = pytest.mark.filterwarnings("ignore:no --norm", "ignore:there is no dead-time model")
COARSE = {"voxel_size": (16, 16, 16), "crop": False, "scatter": "none"}


@pytest.fixture
def list_mode(tmp_path):
    """A scan with the bed where the DICOM series of the tests lie."""
    return write_list_mode(tmp_path / "a.l", random_words(600, 10), {"start horizontal bed position (mm)": -300})


@pytest.mark.parametrize("by_one_file", [False, True])
def test_the_consoles_mr_based_map_keeps_its_place_in_the_patient(list_mode, tmp_path, by_one_file):
    truth = Truth(duration=(10,), activity=np.full((5, 4, 3, 1), 1000.0))
    series = changed(classic_series(truth=truth), Modality="MR", SOPClassUID=uid.MRImageStorage)
    for image in series:  # the tag of a raw-data export does not make an image one
        image.add_new(0x0029_1010, "OB", b"!INTERFILE:=\n")
    folder = save(tmp_path / "umap", series)
    scan = pb.load(list_mode, attenuation=next(folder.iterdir()) if by_one_file else folder, **COARSE)
    assert scan.sidecar["AttenuationCorrection"] == "from a mu map (per-cm-x10000)"
    np.testing.assert_allclose(scan.mu_map.values, 0.01)
    np.testing.assert_allclose(scan.mu_map.affine[:3] @ [4, 2, 1, 1], truth.place(4, 2, 1) * [-1, -1, 1])


def test_ecat_is_centred_on_the_scanner_and_activity_needs_a_stated_unit(list_mode, tmp_path):
    path = write_ecat(tmp_path / "mu.v", order=(0,), n_frames=1)
    with pytest.raises(pb.InputError, match="this is a PET image"):
        pb.load(list_mode, attenuation=path, **COARSE)
    scan = pb.load(list_mode, attenuation=path, assume="mu_units=per-cm-x10000", **COARSE)
    np.testing.assert_allclose(scan.mu_map.values, VALUES[..., 0].clip(0) / 1e5, rtol=1e-6)
    np.testing.assert_allclose(scan.mu_map.affine[:3] @ [2, 1.5, 1, 1], [0, 0, -300], atol=1e-5)


def test_a_map_that_ignores_the_bed_is_refused_with_the_place_that_it_needs(list_mode, tmp_path):
    nib.save(nib.AnalyzeImage(np.full((8, 8, 8), 0.096, "f4"), np.diag([4, 4, 4, 1])), tmp_path / "mu.img")
    with pytest.raises(pb.InputError, match="whose centre is at 0, 0, -300"):
        pb.load(list_mode, attenuation=tmp_path / "mu.img", **COARSE)
    scan = pb.load(list_mode, attenuation=tmp_path / "mu.img", attenuation_transform="0,0,-300", **COARSE)
    assert scan.sidecar["AttenuationCorrection"] == "from a mu map (per-cm)"


def bone_of(list_mode, ct, **options):
    """mu per cm at 1000 HU, which is the highest value of these CT images."""
    return 10 * pb.load(list_mode, attenuation=ct, **COARSE | options).mu_map.values.max()


@pytest.mark.parametrize(("voltage", "expected"), [(80, 0.137), (100, 0.144), (120, 0.149), (140, 0.154)])
def test_the_bone_slope_follows_the_tube_voltage(list_mode, tmp_path, voltage, expected):
    hounsfield = np.broadcast_to(np.resize([-1000.0, 0, 1000], (5, 4, 1, 1)), (5, 4, 3, 1))
    series = classic_series(truth=Truth(duration=(10,), activity=hounsfield))
    ct = save(tmp_path / "ct", changed(series, Modality="CT", SOPClassUID=uid.CTImageStorage, KVP=voltage))
    assert bone_of(list_mode, ct) == pytest.approx(expected, abs=0.0005)
    assert bone_of(list_mode, ct, assume="bone_slope=0.4") == pytest.approx(0.1344, abs=0.0001)


def test_a_ct_without_a_voltage_asks_for_it_only_if_it_has_bone(list_mode, tmp_path):
    def write(highest):
        nib.save(nib.Nifti1Image(np.resize(np.float32([-1000, highest]), (8, 8, 8)), np.eye(4)), tmp_path / "ct.nii")
        return tmp_path / "ct.nii"

    moved = {"attenuation_transform": "0,0,-300"}
    assert bone_of(list_mode, write(40), **moved) == pytest.approx(0.096 * 1.04)
    with pytest.warns(pb.InputWarning, match="states no tube voltage.*--assume tube_voltage="):
        bone_of(list_mode, write(1000), **moved)
    assert bone_of(list_mode, write(1000), assume="tube_voltage=140", **moved) == pytest.approx(0.154, abs=0.0005)
    (tmp_path / "ct.json").write_text(json.dumps({"Modality": "CT", "KVP": 120}))
    assert bone_of(list_mode, write(1000), **moved) == pytest.approx(0.149, abs=0.0005)


@pytest.mark.parametrize("orient", ["RAI", "RAS", "LPS", "AIL"])
def test_a_map_of_nm_mrac2mu_is_placed_by_its_mhd_or_by_its_stated_order(list_mode, tmp_path, orient):
    """Its densest voxel lies 10 mm to the right, 15 mm to the front and 20 mm to the head, from the centre."""
    in_ras = np.full((7, 9, 11), 0.09, np.float32)
    in_ras[5, 7, 9] = 0.15
    image = nib.Nifti1Image(in_ras, nib.affines.from_matvec(5 * np.eye(3), [-15, -20, -325]))
    towards = orient.translate(str.maketrans("RLAPSI", "LRPAIS"))  # ITK names where an axis comes from
    image = image.as_reoriented(nib.orientations.ornt_transform(*map(nib.orientations.axcodes2ornt, ("RAS", towards))))
    image.get_fdata(dtype=np.float32).T.tofile(tmp_path / "mu.raw")
    keys = {"%comment": "created with nm_mrac2mu for mMR data", "!name of data file": "mu.raw"}
    keys |= {"imagedata byte order": "LITTLEENDIAN", "number format": "float", "!number of bytes per pixel": 4}
    for axis, length in enumerate(image.shape, 1):
        keys |= {f"matrix size[{axis}]": length, f"scaling factor (mm/pixel) [{axis}]": 5}
    write_header(tmp_path / "mu.hv", keys)

    def densest(name, **options):
        mu_map = pb.load(list_mode, attenuation=tmp_path / name, **COARSE | options).mu_map
        return nib.affines.apply_affine(mu_map.affine, np.argwhere(mu_map.values > 0.01)[0])

    with pytest.raises(pb.InputError, match=r"mu\.mhd, which does, is missing.*--assume mu_orient=RAI"):
        densest("mu.hv")
    np.testing.assert_allclose(densest("mu.hv", assume=f"mu_orient={orient}"), [10, 15, -280])
    in_lps = np.diag([-1, -1, 1]) @ image.affine[:3]
    lines = {"TransformMatrix": in_lps[:, :3].T / 5, "Offset": in_lps[:, 3], "ElementSpacing": [5] * 3}
    lines["DimSize"] = image.shape
    (tmp_path / "mu.mhd").write_text("".join(f"{key} = {' '.join(map(str, np.ravel(lines[key])))}\n" for key in lines))
    for name in ("mu.hv", "mu.mhd"):
        np.testing.assert_allclose(densest(name), [10, 15, -280])
