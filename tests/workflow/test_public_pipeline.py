"""`denoise`, `postfilter` and `check_agreement` in Python, against the command and against `reconstruct`."""

import json

import nibabel as nib
import numpy as np
import pytest
from small_scans import FRAMES, two_tissues, with_noise

import pgdk_bridge as pb
from pgdk_bridge.report import page, plots
from pgdk_bridge.simulate.phantoms import mouse_phantom
from pgdk_bridge.simulate.scan import simulate_scan

QUICK = {"rounds": 2}
COARSE = (4.0, 4.0, 6.0)
TRUTH = two_tissues((20, 20, 6))
NOISY = with_noise(TRUTH)
IMAGE = pb.DynamicImage(NOISY, np.diag([*COARSE, 1]), FRAMES)


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    monkeypatch.setattr(page, "_pictures", lambda run: {"mask": "", "curves": ""})


@pytest.fixture(scope="module")
def mouse():
    """Its counts have no blur, whose bias would hide the differences in noise."""
    phantom = mouse_phantom(48)
    truth = phantom.activity[:, :, None]
    blurred = simulate_scan(phantom.activity, phantom.frames, counts=3e6)
    expected = blurred.factors[..., None] * blurred.projector(truth).clip(0) * blurred.exposure
    counts = np.random.default_rng(0).poisson(expected)
    scan = pb.SinogramScan(blurred.projector, counts, phantom.frames, factors=blurred.factors)
    return truth, scan, pb.reconstruct(scan)


def short_frame_error_db(image, truth):
    return 10 * np.log10(np.sum((image - truth)[..., 1:12] ** 2) / np.sum(truth[..., 1:12] ** 2))


def test_a_plain_mlem_loop_with_the_postfilter_is_as_good_as_reconstruct(mouse):
    truth, scan, whole_job = mouse
    projector = scan.projector.for_many_frames()

    def mlem(A):
        x = np.ones(truth.shape, np.float32)
        sensitivity = A.adjoint(scan.factors[..., None])
        for _ in range(100):
            x *= A.adjoint(scan.counts / (A(x) + 1e-9)) / (sensitivity + 1e-9)
        return x / scan.exposure

    noisy = mlem(projector)
    K = pb.itepgd_kernel(noisy, voxel_size=projector)
    kem = K(mlem(projector @ K))
    error = short_frame_error_db(pb.postfilter(kem, noisy, voxel_size=projector), truth)
    assert error < short_frame_error_db(whole_job.image, truth) + 1
    assert error < short_frame_error_db(kem, truth) - 0.3


def test_the_postfilter_is_all_that_reconstruct_does_after_em(mouse):
    _, scan, whole_job = mouse
    kem = pb.reconstruct(scan, temporal=False).image
    before = kem.copy()
    np.testing.assert_array_equal(pb.postfilter(kem, whole_job.osem, voxel_size=scan.grid), whole_job.image)
    np.testing.assert_array_equal(kem, before)
    assert not np.array_equal(kem, whole_job.image)
    agreement = pb.check_agreement(whole_job.image, whole_job.osem, voxel_size=scan.grid)
    np.testing.assert_array_equal(agreement.scores, whole_job.agreement.scores)


def test_a_lost_burst_is_found_where_and_when_it_is():
    still = two_tissues((40, 40))
    burst = still.copy()
    burst[12:17, 24:29, 5:7] *= 2.5
    noisy = with_noise(burst)
    assert not pb.check_agreement(burst, noisy).significant
    with pytest.warns(pb.InputWarning, match="the noisy image is .* higher"):
        (place,) = pb.check_agreement(still, noisy).significant
    assert (place.first_frame, place.last_frame) == (5, 6) and np.abs(np.subtract(place.voxel, (14, 26))).max() <= 2
    given_back = pb.postfilter(still, noisy)
    assert given_back[13:16, 25:28, 5:7].mean() == pytest.approx(noisy[13:16, 25:28, 5:7].mean(), rel=0.1)


@pytest.mark.parametrize("function", [pb.postfilter, pb.check_agreement])
@pytest.mark.parametrize(
    ("image", "keywords", "cause"),
    [
        (NOISY[..., 1:], {}, "noisy must have the image's shape"),
        (NOISY.reshape(-1, 10), {}, r"shape \(x, y, frames\)"),
        (NOISY * np.nan, {}, "must be finite"),
        (NOISY, {"resolution": 4}, "needs voxel_size"),
        (NOISY, {"voxel_size": pb.Grid((8, 8, 8), 2)}, "grid of shape"),
        (IMAGE, {"voxel_size": 2}, r"voxels of \[4.0, 4.0, 6.0\] mm"),
        ("pet.nii.gz", {}, "pb.load"),
    ],
)
def test_refusals(function, image, keywords, cause):
    with pytest.raises(pb.InputError, match=cause):
        function(image, NOISY, **keywords)


def test_two_frames_cannot_be_checked():
    with pytest.raises(pb.InputError, match="3 frames"):
        pb.check_agreement(TRUTH[..., :2], NOISY[..., :2])


def test_denoise_gives_the_commands_files(pgdk, tmp_path):
    nib.save(nib.Nifti1Image(NOISY, IMAGE.affine), tmp_path / "pet.nii")
    assert pgdk("denoise", tmp_path / "pet.nii", "-o", tmp_path / "command/out.nii").code == 0
    result = pb.denoise(pb.load(tmp_path / "pet.nii"))
    result.save(tmp_path / "python/out.nii")
    for name in ("out.nii", "out.json"):
        assert (tmp_path / "python" / name).read_bytes() == (tmp_path / "command" / name).read_bytes()
    assert (tmp_path / "python/out_report.html").exists()
    np.testing.assert_array_equal(pb.denoise(NOISY, voxel_size=COARSE).image, result.image)
    assert np.mean((result.image - TRUTH) ** 2) < 0.3 * np.mean((NOISY - TRUTH) ** 2)
    assert plots.compare(result).axes
    with pytest.raises(pb.InputError, match="overwrite"):
        result.save(tmp_path / "python/out.nii")


def test_a_plane_keeps_its_shape_and_its_array_library(tmp_path):
    torch = pytest.importorskip("torch")
    plane = with_noise(two_tissues((24, 24)))
    result = pb.denoise(torch.from_numpy(plane), voxel_size=(2, 2, 5), **QUICK)
    assert isinstance(result.image, torch.Tensor) and result.kernel.in_shape == (24, 24)
    as_volume = pb.denoise(plane[:, :, None], voxel_size=(2, 2, 5), **QUICK)
    np.testing.assert_array_equal(result.image, as_volume.image[:, :, 0])
    assert isinstance(pb.postfilter(result.image, result.noisy), torch.Tensor)
    result.save(tmp_path / "plane.nii")
    assert nib.load(tmp_path / "plane.nii").header.get_zooms()[:3] == (2, 2, 5)


def test_denoise_asks_for_what_it_lacks(tmp_path):
    with pytest.raises(pb.InputError, match="motion is in mm"):
        pb.denoise(NOISY, motion="estimate")
    with pytest.raises(pb.InputError, match="did you mean 'neighbours'"):
        pb.denoise(NOISY, neighbors=5)
    with pytest.warns(pb.InputWarning, match="1 mm voxels"):
        pb.denoise(NOISY, **QUICK).save(tmp_path / "out.nii")


@pytest.mark.parametrize("builder", [pb.itepgd_kernel, pb.gaussian_kernel])
def test_a_builder_takes_the_voxel_size_from_an_image_a_grid_or_a_projector(builder):
    grid = pb.Grid(NOISY.shape[:3], COARSE)
    projector = pb.LineProjector(np.array([[-99.0, 0, 0]]), np.array([[99.0, 0, 0]]), grid)
    expected = builder(NOISY, voxel_size=COARSE)
    assert expected.settings["neighbours"] < builder(NOISY).settings["neighbours"]
    for kernel in (builder(IMAGE), builder(NOISY, voxel_size=grid), builder(NOISY, voxel_size=projector)):
        np.testing.assert_array_equal(kernel(NOISY), expected(NOISY))


def test_the_papers_preset_ignores_an_images_voxel_size():
    kernels = [pb.itepgd_kernel(frames, preset="paper", **QUICK) for frames in (IMAGE, NOISY)]
    np.testing.assert_array_equal(*(kernel(NOISY) for kernel in kernels))


def test_failed_checks_travel_with_the_image_to_the_fit(pgdk, tmp_path):
    def failed(name):
        return json.loads((tmp_path / f"{name}.json").read_text("utf-8")).get("FailedChecks")

    image = pb.DynamicImage(NOISY, IMAGE.affine, FRAMES, {"ImageDecayCorrected": True, "InjectionStart": 0})
    pb.denoise(image, **QUICK).save(tmp_path / "good.nii")
    assert failed("good") is None
    corner = np.zeros(NOISY.shape[:3], np.uint8)
    corner[:8, :8] = 1
    pb.denoise(image, mask=corner, **QUICK).save(tmp_path / "bad.nii")
    assert failed("bad")[0].startswith("Mask: ")
    pb.denoise(pb.load(tmp_path / "bad.nii"), **QUICK).save(tmp_path / "twice.nii")
    assert failed("twice")[0] == failed("bad")[0]

    nib.save(nib.Nifti1Image(corner, IMAGE.affine), tmp_path / "reference.nii")
    arguments = "--reference", tmp_path / "reference.nii", "--k2prime", 0.1, "-o", tmp_path / "fit"
    done = pgdk("fit", "srtm2", tmp_path / "twice.nii", *arguments)
    assert done.code == 0 and failed("bad")[0] in done.err
