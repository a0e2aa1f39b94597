import sys

import nibabel
import numpy as np
import pytest
from conformance import assert_close, check_array_kind, check_conformance, random, run_examples, stack
from pgdk_bridge.adapters.stir import _stir, read_scan

import pgdk_bridge as pb


@pytest.fixture
def stir():
    stack("stir")
    _stir().Verbosity.set(0)
    return _stir()


def empty_data(stir, *, tof=False, symmetric=False, times=None):
    """A scanner of three rings. STIR uses its symmetries only without a view offset."""
    scanner = stir.Scanner.get_scanner_from_name("GE Discovery 690" if tof else "ECAT 953")
    scanner.set_num_rings(3)
    scanner.set_num_detectors_per_ring(64)
    scanner.set_num_axial_blocks_per_bucket(1)
    scanner.set_num_axial_crystals_per_block(3)
    scanner.set_num_axial_crystals_per_singles_unit(3)
    scanner.set_num_transaxial_blocks_per_bucket(1)
    scanner.set_num_transaxial_crystals_per_block(8)
    scanner.set_num_transaxial_crystals_per_singles_unit(8)
    if symmetric:
        scanner.set_intrinsic_azimuthal_tilt(0)
    scanner.set_up()
    geometry = stir.ProjDataInfo.construct_proj_data_info(scanner, 1, 2, 32, 15, True, 11 if tof else 0)
    exam = stir.ExamInfo()
    exam.imaging_modality = stir.ImagingModality(stir.ImagingModality.PT)
    if times:
        frame = stir.TimeFrameDefinitions()
        frame.set_num_time_frames(1)
        frame.set_time_frame(1, *times)
        exam.set_time_frame_definitions(frame)
    return stir.ProjDataInMemory(exam, geometry)


def empty_image(stir, data, zoom=1.0):
    return stir.FloatVoxelsOnCartesianGrid(data.get_exam_info(), data.get_proj_data_info(), zoom)


def new_pair(stir, name="ray-tracing"):
    if name == "parallelproj":
        return stir.ProjectorByBinPairUsingParallelproj()
    pair = stir.ProjectorByBinPairUsingProjMatrixByBin()
    pair.set_proj_matrix_sptr(stir.ProjMatrixByBinUsingRayTracing())
    return pair


@pytest.mark.parametrize("pair", ["ray-tracing", "parallelproj"])
@pytest.mark.parametrize("geometry", ["plain", "symmetric", "tof"])
def test_conforms_and_gives_stirs_numbers(stir, pair, geometry):
    data = empty_data(stir, tof=geometry == "tof", symmetric=geometry == "symmetric")
    image, own = empty_image(stir, data), new_pair(stir, pair)
    image.fill(x := random(image.shape()))
    A = pb.as_operator((new_pair(stir, pair), data, image))
    # This scanner has views at exactly 45 degrees, where libparallelproj 1.x is not quite its own transpose.
    has_ties = (geometry, pair) == ("symmetric", "parallelproj")
    check_conformance(A, subsets=(4, 5), dot_tolerance=1e-4 if has_ties else 1e-5)
    check_array_kind(A, "strict-device1")
    assert not data.as_array().any() and np.array_equal(image.as_array(), x)
    own.set_up(data.get_proj_data_info(), image)
    own.get_forward_projector().forward_project(data, image)
    assert_close(A(x), data.as_array())


def test_subsets_follow_stirs_symmetries(stir):
    A = pb.as_operator(empty_data(stir, symmetric=True))
    assert A.subset(1, 5)[1][2].tolist() == [1, 6, 10, 15, 17, 22, 26, 31]  # views 1 and 6, and their mirror images
    check_conformance(A, subsets=(9,))
    with pytest.raises(pb.InputError, match="at most 9"):
        A.subset(0, 10)


def test_osem_on_interfile_data_equals_stirs_own(stir, tmp_path):
    data = empty_data(stir, symmetric=True, times=(5.0, 7.0))
    image, A = empty_image(stir, data), pb.as_operator(data)
    factors, background = 0.5 + random(A.out_shape), 1 + random(A.out_shape, 1)
    counts = np.random.default_rng(0).poisson(factors * A(10 * random(A.in_shape)) + background)
    files = {"counts": counts, "factors": factors, "background": background}
    for name, values in (files | {"correction": 1 / factors, "additive": background / factors}).items():
        data.fill(values.astype(np.float32))
        data.write_to_file(str(tmp_path / f"{name}.hs"))
    image.write_to_file(str(tmp_path / "grid.hv"))

    likelihood = stir.PoissonLogLikelihoodWithLinearModelForMeanAndProjData3DFloat()
    likelihood.set_input_data(stir.ProjData.read_from_file(str(tmp_path / "counts.hs")))
    likelihood.set_additive_proj_data_sptr(stir.ProjData.read_from_file(str(tmp_path / "additive.hs")))
    likelihood.set_normalisation_sptr(stir.BinNormalisationFromProjData(str(tmp_path / "correction.hs")))
    likelihood.set_projector_pair_sptr(new_pair(stir))
    theirs = stir.OSMAPOSLReconstruction3DFloat()
    theirs.set_objective_function(likelihood)
    theirs.set_num_subiterations(9)
    theirs.set_disable_output(True)

    scan = read_scan(
        [tmp_path / "counts.hs"],
        image=tmp_path / "grid.hv",
        factors=tmp_path / "factors.hs",
        background=[tmp_path / "background.hs"],
    )
    assert (scan.frames.start, scan.frames.duration) == (5, 2)
    first, tenth = (pb.reconstruct(scan, method="osem", subsets=1, iterations=n).image[..., 0] * 2 for n in (1, 10))
    image.fill(first)
    theirs.set_up(image)
    theirs.reconstruct(image)
    assert_close(tenth, image.as_array(), 1e-4)


def test_the_affine_is_that_of_stirs_own_nifti(stir, tmp_path):
    data = empty_data(stir)
    image = empty_image(stir, data, 0.8)
    image.set_origin(stir.FloatCartesianCoordinate3D(2 * image.get_voxel_size()[1], 0, 0))
    image.fill(x := random(image.shape()))
    stir.ITKOutputFileFormat().write_to_file(str(tmp_path / "theirs.nii"), image)
    ours = nibabel.Nifti1Image(x, pb.as_operator((data, image)).grid.affine)
    ours, theirs = map(nibabel.as_closest_canonical, (ours, nibabel.load(tmp_path / "theirs.nii")))
    assert_close(ours.affine, theirs.affine)
    assert_close(ours.get_fdata(), theirs.get_fdata())


def test_bad_input(stir, tmp_path):
    data, frames = empty_data(stir), pb.Frames.parse("2x10")
    (tmp_path / "notes.hs").write_text("no header")
    data.write_to_file(str(tmp_path / "short.hs"))
    (tmp_path / "short.s").write_bytes(bytes(400))
    for sinograms, timing, message in (
        ([], frames, "is empty"),
        ([data, tmp_path / "gone.hs"], frames, "gone.hs: no such file"),
        ([data, tmp_path / "notes.hs"], frames, "notes.hs: STIR cannot read"),
        ([data, tmp_path / "short.hs"], frames, "short.hs: its data file is cut short"),
        ([data, empty_data(stir, tof=True)], frames, "not that of the first"),
        ([data, np.zeros(3)], frames, "Interfile header or a ProjData"),
        ([data, data], None, "pass frames"),
    ):
        with pytest.raises(pb.InputError, match=message):
            read_scan(sinograms, timing)
    with pytest.raises(pb.InputError, match="projector pair, projection data, image"):
        pb.as_operator(new_pair(stir))
    with pytest.raises(pb.InputError, match="image must be"):
        read_scan([data, data], frames, image=np.zeros(3))


def test_without_stir_the_message_says_where_to_get_it(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "stir", None)
    with pytest.raises(pb.InputError, match="conda install stir"):
        read_scan([tmp_path / "frame.hs"])


def test_docs_examples(stir, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    made = run_examples("stir.md")
    result, truth = made["result"], made["truth"]
    assert np.linalg.norm(result.image - truth) < 0.7 * np.linalg.norm(result.osem - truth)
    assert_close(nibabel.load(tmp_path / "result/pet.nii.gz").get_fdata(), result.image)
