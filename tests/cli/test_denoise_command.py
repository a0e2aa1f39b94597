"""`pgdk denoise` on images as people bring them."""

import json
import pickle
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
import scipy.sparse
from scipy.io import loadmat
from scipy.spatial.transform import Rotation

import pgdk_bridge as pb
from pgdk_bridge.kernels import itepgd
from pgdk_bridge.report import page

N = 12
AFFINE = np.diag([2.0, 2.0, 3.0, 1.0])
TIMING = {"FrameTimesStart": [30.0 * n for n in range(N)], "FrameDuration": [30.0] * N}
_x, _y, _z = np.mgrid[-9.5:10, -9.5:10, -3.5:4]
BODY = np.hypot(_x, _y) < 7
ORGAN = np.hypot(np.hypot(_x - 2, _y), _z) < 3.5
TRUTH = 1000 * (BODY[..., None] * np.linspace(1, 2, N) + ORGAN[..., None] * 6 * np.exp(-np.arange(N) / 4))
NOISY = (TRUTH * np.random.default_rng(0).gamma(9, 1 / 9, TRUTH.shape)).astype(np.float32)


def save(path, data, affine=AFFINE, sidecar=None, **header):
    nib.save(nib.Nifti1Image(data, affine, **header), path)
    if sidecar is not None:
        beside(path).write_text(json.dumps(sidecar))
    return path


def beside(path):
    return path.with_name(path.name.split(".")[0] + ".json")


def error(image, inside=BODY):
    return np.sqrt(np.mean((image - TRUTH)[inside] ** 2))


def in_memory(affine=AFFINE, **options):
    return pb.denoise(pb.DynamicImage(NOISY, affine), rounds=3, **options).image


def sidecar_without_the_denoising(image):
    sidecar = json.loads(beside(image).read_text("utf-8"))
    assert sidecar.pop("Denoising")["Settings"]["rounds"] == 3
    return {key: value for key, value in sidecar.items() if not key.startswith("Temporal")}


@pytest.fixture(scope="module", autouse=True)
def _draw_equal_results_once():
    """Many of these files hold the same image, and drawing its report takes longer than denoising it."""
    draw = page._pictures
    drawn = {}

    def pictures(run):
        content = pickle.dumps((replace(run.result, sidecar={}, record={}, inputs=(), source=None), run.unit))
        if content not in drawn:
            drawn[content] = draw(run)
        return drawn[content]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(page, "_pictures", pictures)
        yield


@pytest.fixture
def denoise(pgdk, tmp_path):
    """Gives the output's values. `warns` is what must stand in a warning; without it there must be none."""

    def run(*arguments, warns=None):
        done = pgdk("denoise", *arguments, "-o", run.output, "--overwrite", "--rounds", 3)
        assert done.code == 0, done.err
        assert warns in done.err if warns else "warning" not in done.err, done.err
        return nib.load(run.output).get_fdata()

    run.output = tmp_path / "out" / "débruité 1.nii.gz"
    return run


@pytest.fixture
def refusal(pgdk, tmp_path):
    def run(*arguments):
        done = pgdk("denoise", *arguments, "-o", tmp_path / "refused.nii.gz")
        assert done.code == 2 and not (tmp_path / "refused.nii.gz").exists()
        return done.err

    return run


@pytest.fixture(scope="module")
def expected():
    """What the library gives for the clean array."""
    image = in_memory()
    assert error(image) < 0.5 * error(NOISY)
    return image


def test_accents_and_spaces_and_no_sidecar(denoise, tmp_path, expected):
    assert np.array_equal(denoise(save(tmp_path / "souris n° 3 é.nii.gz", NOISY)), expected)
    assert sidecar_without_the_denoising(denoise.output) == {}


@pytest.mark.parametrize("stored", ["<i2", ">i2", "<u2"])
def test_scaled_integers(denoise, tmp_path, expected, stored):
    header = nib.Nifti1Header(endianness=stored[0])
    path = save(tmp_path / "pet.nii", NOISY * 100, header=header, dtype=np.dtype(stored))
    assert nib.load(path).dataobj.slope != 1
    assert error(denoise(path) / 100) == pytest.approx(error(expected), rel=0.03)
    assert nib.load(denoise.output).get_data_dtype() == np.float32


def test_nan_outside_the_body_stays_and_does_not_dim_the_edge(denoise, tmp_path, expected):
    image = denoise(save(tmp_path / "pet.nii", np.where(BODY[..., None], NOISY, np.nan)))
    assert np.isnan(image[~BODY]).all()
    assert error(image) < 1.05 * error(expected)
    edge = BODY & (np.hypot(_x, _y) > 6)
    assert image[edge].mean() == pytest.approx(TRUTH[edge].mean(), rel=0.03)


def test_voxels_missing_in_some_frames_are_left_and_a_missing_frame_spoils_nothing(denoise, tmp_path):
    data = NOISY.copy()
    data[..., 0], data[8, 8, 4, 5] = np.nan, np.inf
    image = denoise(save(tmp_path / "pet.nii", data), warns="1 voxel(s) are NaN or infinite")
    assert np.array_equal(image[8, 8, 4], data[8, 8, 4], equal_nan=True)
    assert np.array_equal(np.isfinite(image), np.isfinite(data))
    assert np.nanmedian(np.abs(image - TRUTH)[BODY]) < 0.6 * np.median(np.abs(NOISY - TRUTH)[BODY])


def test_negative_values_are_not_clipped(denoise, tmp_path):
    data = (TRUTH + np.random.default_rng(1).normal(0, 1200, TRUTH.shape)).astype(np.float32)
    image = denoise(save(tmp_path / "fbp.nii", data))
    assert error(image) < 0.5 * error(data)
    assert image[BODY].mean() == pytest.approx(TRUTH[BODY].mean(), rel=0.04)
    assert abs(image[~BODY].mean()) < 60  # clipping would give 480


@pytest.mark.parametrize(
    ("where", "value", "mask"), [((0, 0, 0), 1e6, "otsu"), ((0, 0, 0, 3), 1e6, "robust"), ((0, 0, 0), -1e30, "robust")]
)
def test_a_hot_voxel_in_a_corner_changes_nothing_else(denoise, tmp_path, where, value, mask):
    data, clean = NOISY.copy(), in_memory(mask=mask)
    data[where] = clean[where] = value
    image = denoise(save(tmp_path / "pet.nii", data), "--mask", mask, warns="the first at (0, 0, 0)")
    assert np.allclose(image, clean, rtol=1e-4)


def test_a_bladder_is_denoised_but_an_absurd_value_in_the_body_is_left(denoise, tmp_path):
    data, bladder = NOISY.copy(), (slice(5, 7), slice(9, 11), slice(3, 5))
    data[bladder] *= 300
    data[12, 12, 6, 2] = 1e20
    image = denoise(save(tmp_path / "pet.nii", data), "--no-refine", warns="1 voxel(s) are far brighter")
    assert (image[bladder] != data[bladder]).all()
    assert image[bladder].mean() == pytest.approx(data[bladder].mean(), rel=0.1)
    assert np.count_nonzero(image > 1e7) == 1


OBLIQUE = nib.affines.from_matvec(Rotation.from_euler("xz", [20, 35], True).as_matrix() * [2, 2, 3], [5, -7, 11])
SHEARED = AFFINE + np.eye(4, k=1) * 0.4


@pytest.mark.parametrize("affine", [AFFINE * [-1, 1, -1, 1], AFFINE[:, [2, 0, 1, 3]], OBLIQUE, SHEARED])
def test_the_affine_is_kept(denoise, tmp_path, affine):
    image = denoise(save(tmp_path / "pet.nii", NOISY, affine), "--save-kernel", tmp_path / "K.npz")
    assert np.allclose(image, in_memory(affine), rtol=1e-3)
    assert np.allclose(nib.load(denoise.output).affine, affine, atol=1e-5)
    assert np.allclose(pb.Kernel.load(tmp_path / "K.npz").affine, affine, atol=1e-5)


def test_saved_kernels_give_the_output(denoise, tmp_path):
    path = save(tmp_path / "pet.nii", NOISY)
    image = denoise(path, "--no-temporal", "--save-kernel", tmp_path / "K.npz")
    assert np.allclose(scipy.sparse.load_npz(tmp_path / "K.npz") @ NOISY.reshape(-1, N), image.reshape(-1, N), 1e-4)
    denoise(path, "--no-temporal", "--save-kernel", tmp_path / "K.mat")
    assert np.allclose(loadmat(tmp_path / "K.mat")["K"] @ NOISY[..., 0].ravel("F"), image[..., 0].ravel("F"), 1e-4)


def test_a_flipped_mask_is_turned(denoise, tmp_path):
    flipped = nib.Nifti1Image(ORGAN.astype(np.uint8), AFFINE).as_reoriented([[0, -1], [1, 1], [2, 1]])
    nib.save(flipped, tmp_path / "mask.nii")
    image = denoise(save(tmp_path / "pet.nii", NOISY), "--mask", tmp_path / "mask.nii")
    assert np.array_equal((image != NOISY).any(-1), ORGAN)


def write_frames(folder, name, sidecar=lambda n: None):
    folder.mkdir()
    return [save(folder / name(n), NOISY[..., n], sidecar=sidecar(n)) for n in range(N)]


def test_one_file_per_frame_is_ordered_by_number(denoise, tmp_path, expected):
    paths = write_frames(tmp_path / "scan 2", lambda n: f"sub-01 frame{n + 1}_{300 - n}kcps.nii.gz")
    assert np.array_equal(denoise(*sorted(paths)), expected)
    (tmp_path / "scan 2" / "._frame1.nii.gz").write_bytes(b"left by macOS")
    assert np.array_equal(denoise(tmp_path / "scan 2"), expected)


def test_frames_without_numbers_keep_the_order_given(denoise, tmp_path, expected):
    assert np.array_equal(denoise(*write_frames(tmp_path / "scan", lambda n: f"{'zyxwvutsrqpo'[n]}.nii")), expected)


def test_frames_with_times_are_ordered_by_them_and_their_sidecars_joined(denoise, tmp_path, expected):
    def sidecar(n):
        own = {"FrameTimesStart": [30 * n], "FrameDuration": 30, "DecayCorrectionFactor": [1 + n], "Number": n}
        return own | {"Units": "Bq/mL"}

    write_frames(tmp_path / "scan", lambda n: f"pet_{5 * n % N}.nii", sidecar)
    assert np.array_equal(denoise(tmp_path / "scan"), expected)
    joined = TIMING | {"DecayCorrectionFactor": list(range(1, N + 1)), "Units": "Bq/mL"}
    assert sidecar_without_the_denoising(denoise.output) == joined


def test_end_times_in_the_frames_sidecars_warn(denoise, tmp_path, expected):
    write_frames(tmp_path / "scan", "f{}.nii".format, lambda n: {"FrameTimesStart": [n], "FrameDuration": [n + 1]})
    assert np.array_equal(denoise(tmp_path / "scan", warns="holds end times"), expected)


def test_strays_among_the_frames_are_noticed(denoise, refusal, tmp_path):
    folder = tmp_path / "scan"
    paths = write_frames(folder, "mouse1_frame{}.nii".format)
    denoise(*paths[:4], *paths[5:], warns="numbers skip 4")
    assert "given twice" in refusal(*paths, paths[0])
    for name in ("mean.nii", "mouse2_frame0.nii"):
        stray = save(folder / name, NOISY.mean(-1))
        assert f"not one numbered series (see {name})" in refusal(folder)
        denoise(*paths, stray, warns="all 13 files are frames in the order given")
        stray.unlink()
    for data, affine, cause in [(NOISY[1:, ..., 3], AFFINE, "shape"), (NOISY[..., 3], SHEARED, "affine")]:
        save(paths[3], data, affine)
        assert f"frame3.nii: its {cause}" in refusal(folder)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_the_sidecar_is_kept_however_it_was_saved(denoise, tmp_path, encoding):
    sidecar = TIMING | {"Units": "µCi/mL", "Manufacturer": "Hôpital"}
    (tmp_path / "pet.json").write_text(json.dumps(sidecar, indent=1, ensure_ascii=False), encoding, newline="\r\n")
    denoise(save(tmp_path / "pet.nii", NOISY))
    assert sidecar_without_the_denoising(denoise.output) == sidecar


@pytest.mark.parametrize("name", ["pet001", "pet003"])
def test_real_sidecars_with_end_times_warn_here_and_are_refused_by_fit(denoise, pgdk, shared, tmp_path, name):
    (original,) = (shared / "data/kinetics/bids" / name).glob("*_pet.json")
    sidecar = json.loads(original.read_text("utf-8"))
    data = NOISY[..., np.arange(len(sidecar["FrameDuration"])) % N]
    denoise(save(tmp_path / "pet.nii", data, sidecar=sidecar), warns="FrameDuration holds end times")
    reference = save(tmp_path / "reference.nii", ORGAN.astype(np.uint8))
    done = pgdk("fit", "srtm2", denoise.output, "--reference", reference, "-o", tmp_path / "fit")
    assert done.code == 2 and "holds end times" in done.err


@pytest.mark.parametrize(
    ("data", "sidecar", "cause"),
    [
        (NOISY[..., 0], None, "static image"),
        (NOISY[..., :1], None, "static image"),
        (NOISY[..., :2], None, "at least 3 frames"),
        (0 * NOISY, None, "0 or NaN in every voxel"),
        (np.nan * NOISY, None, "0 or NaN in every voxel"),
        (-NOISY, None, "no positive foreground"),
        (NOISY.astype(np.complex64), None, "real numbers"),
        (NOISY.reshape(20, 20, 8, 6, 2), None, "fourth and last axis"),
    ],
)
def test_refusals_name_the_file_and_the_cause(refusal, tmp_path, data, sidecar, cause):
    message = refusal(save(tmp_path / "pet.nii", data, sidecar=sidecar))
    assert cause in message and str(tmp_path / "pet.") in message


def test_damaged_and_oversized_files_are_refused(refusal, tmp_path):
    path = save(tmp_path / "pet.nii.gz", NOISY)
    path.write_bytes(path.read_bytes()[:5000])
    assert "cut short" in refusal(path)
    header = nib.Nifti1Header()
    header.set_data_shape((4000, 4000, 4000, 40))
    (tmp_path / "huge.nii").write_bytes(header.binaryblock + bytes(100))
    assert "over the limit" in refusal(tmp_path / "huge.nii")
    path = save(tmp_path / "deep.nii", NOISY)
    beside(path).write_text('{"a":' * 100_000)
    assert "levels deep" in refusal(path)


def test_an_affine_without_volume_is_refused_before_the_work(refusal, tmp_path):
    nifti = nib.Nifti1Image(NOISY, None)
    nifti.header.set_sform(np.diag([2, 2, 0, 1]), "scanner")
    nib.save(nifti, tmp_path / "pet.nii")
    assert "affine must be an invertible" in refusal(tmp_path / "pet.nii")


def test_an_existing_output_is_kept(pgdk, tmp_path):
    path = save(tmp_path / "pet.nii", NOISY)
    before = path.read_bytes()
    done = pgdk("denoise", save(tmp_path / "other.nii", NOISY), "-o", path)
    assert done.code == 2 and "--overwrite" in done.err and path.read_bytes() == before
    done = pgdk("denoise", path, "-o", path, "--overwrite")
    assert done.code == 2 and "is an input" in done.err and path.read_bytes() == before


def test_the_space_and_the_time_step_are_kept(denoise, tmp_path):
    nifti = nib.Nifti1Image(NOISY, AFFINE)
    nifti.set_sform(AFFINE, "mni")
    nifti.header["pixdim"][4] = 30
    nib.save(nifti, tmp_path / "pet.nii")
    denoise(tmp_path / "pet.nii")
    header = nib.load(denoise.output).header
    assert (header["sform_code"], header["pixdim"][4]) == (4, 30)


def test_the_papers_preset(denoise, tmp_path):
    expected = pb.itepgd_kernel(NOISY, rounds=3, refine=False, mask="otsu")(NOISY)
    np.testing.assert_array_equal(pb.itepgd_kernel(NOISY, rounds=3, preset="paper")(NOISY), expected)
    np.testing.assert_array_equal(denoise(save(tmp_path / "pet.nii", NOISY), "--preset", "paper"), expected)


@pytest.mark.parametrize(("first_seed", "rounds_made_again"), [(0, [3]), (1, [1, 2, 3])], ids=["same", "other"])
def test_an_interrupted_build_goes_on_if_the_command_is_the_same(
    pgdk, denoise, tmp_path, monkeypatch, first_seed, rounds_made_again
):
    source = save(tmp_path / "pet.nii", NOISY, sidecar=TIMING)
    uninterrupted = in_memory()
    fit = itepgd.fit
    fitted = []

    def stopping_once(work, *more):
        fitted.append(work.round_number)
        if len(fitted) == 3 and stopping_once.is_armed:
            raise KeyboardInterrupt
        return fit(work, *more)

    stopping_once.is_armed = True
    monkeypatch.setattr(itepgd, "fit", stopping_once)
    assert pgdk("denoise", source, "-o", denoise.output, "--rounds", 3, "--seed", first_seed).code != 0
    stopping_once.is_armed = False
    fitted.clear()
    np.testing.assert_array_equal(denoise(source), uninterrupted)
    assert fitted == rounds_made_again
    assert not list(denoise.output.parent.glob("*.checkpoint"))
