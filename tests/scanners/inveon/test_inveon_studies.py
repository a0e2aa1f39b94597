"""Whole studies, traced photon by photon on a small block scanner and reconstructed from their files."""

import json
import subprocess

import nibabel as nib
import numpy as np
import pytest
from inveon_files import program, write_image
from scipy import ndimage

import pgdk_bridge as pb
from pgdk_bridge.simulate.inveon import scores as scores
from pgdk_bridge.simulate.inveon.phantoms import mouse
from pgdk_bridge.simulate.monte_carlo.phantom import Solid, SolidPhantom

POINTS = [(0.3, -0.4, 0.2), (11.2, 4.1, -30.5), (-6.3, 15.7, 12.4)]
ONE_FRAME = pb.Frames.parse("10")
# Two facing crystals of area A, L apart, see A^2 / (2 pi L^2) of the pairs along their line; 20% are stopped.
PER_BECQUEREL_PER_ML = 0.967 * 0.2 * (3.26 * 3.184) ** 2 / (2 * np.pi * 101**2) / 1000


def osem(scan, iterations=2):
    return pb.reconstruct(scan, method="osem", subsets=8, iterations=iterations)


def parts_of(study, ending, **options):
    result = osem(study.load(ending, **options))
    return scores.cylinder_parts(result.image, result.grid, study.phantom.regions[0])


def flags(study):
    return ["--norm", study(".nrm"), "--attenuation", study(".atn"), "--scatter", study("_sct.scn")]


@pytest.fixture(scope="module")
def from_sinogram(bottle):
    return parts_of(bottle, ".scn")


@pytest.fixture(scope="module")
def points(simulate):
    regions = tuple(Solid("point", centre, (0.2, 0.2, 0.2)) for centre in POINTS)
    return simulate(
        SolidPhantom(regions, ONE_FRAME, {"point": np.ones(1)}, mu=0), 4e4, (".lst", ".scn", ".nrm", ".atn", "_sct.scn")
    )


def worst_position(study, ending, **options):
    result = osem(study.load(ending, **options))
    return max(scores.position_error(result.image, result.grid, point) for point in POINTS)


@pytest.mark.parametrize(("ending", "options"), [(".lst", {}), (".scn", {}), (".scn", {"ring_difference": 12})])
def test_points_come_back_within_half_a_voxel(points, ending, options):
    assert worst_position(points, ending, **options) < 0.5


def test_a_wrong_geometry_shows(points):
    assert worst_position(points, ".lst", assume="rotation=22.5") > 1


def test_the_saved_image_puts_the_points_in_the_animals_axes(points, pgdk, tmp_path):
    assert (
        pgdk("reconstruct", points(".scn"), *flags(points), "--method", "osem", "--iterations", 2, "-o", tmp_path).code
        == 0
    )
    image = nib.load(tmp_path / "pet.nii.gz")
    values = image.get_fdata()[..., 0]
    world = nib.affines.apply_affine(image.affine, np.argwhere(values > values.max() / 10))
    for x, y, z in POINTS:  # head first and prone: z points to the feet
        assert np.linalg.norm(world - [x, y, -z], axis=1).min() < 1.4


def test_a_cylinder_is_flat_and_both_routes_agree(bottle, from_sinogram):
    from_list_mode = parts_of(bottle, ".lst")
    for parts in (from_list_mode, from_sinogram):
        assert scores.largest_departure(parts.mean(1)) < 0.05
        assert scores.largest_departure(parts.mean(0)) < 0.03
    np.testing.assert_allclose(from_list_mode.mean(1), from_sinogram.mean(1), rtol=0.03)


def test_the_level_is_the_one_that_physics_gives(bottle, from_sinogram):
    assert from_sinogram.mean() == pytest.approx(bottle.activity * PER_BECQUEREL_PER_ML, rel=0.02)


@pytest.mark.parametrize(
    ("ending", "options"),
    [
        ("_trues.scn", {}),
        ("_2d.scn", {}),
        ("_2d.scn", {"attenuation": "_mu.img"}),
        (".lst", {"rebin": "ssrb", "attenuation": "_ct.img"}),
        (".scn", {"rebin": "ssrb", "ring_difference": 20, "voxel_size": (2, 2, 2.5)}),
    ],
)
def test_every_other_route_gives_the_same_cylinder(bottle, from_sinogram, ending, options):
    files = {name: bottle(value) for name, value in options.items() if name == "attenuation"}
    parts = parts_of(bottle, ending, **options | files)
    np.testing.assert_allclose(parts.mean(0), from_sinogram.mean(0), rtol=0.02)
    assert scores.largest_departure(parts.mean(1)) < 0.06


@pytest.mark.parametrize(
    ("options", "lowest", "highest"),
    [({"attenuation": None}, 0.65, 0.8), ({"scatter": "none"}, 1.02, 1.1), ({"randoms": False}, 1.02, 1.2)],
)
def test_each_correction_matters_and_is_recorded_when_left_out(bottle, from_sinogram, options, lowest, highest):
    scan = bottle.load("_2d.scn", **options)
    result = osem(scan)
    ratio = scores.cylinder_parts(result.image, result.grid, bottle.phantom.regions[0]).mean() / from_sinogram.mean()
    assert lowest < ratio < highest
    left_out = [name.lower() for name, how in result.sidecar["Corrections"].items() if how == "none"]
    assert left_out == [*options, "calibration"]


def test_without_a_norm_the_blocks_geometry_is_modelled(bottle):
    with pytest.warns(pb.InputWarning, match="no --norm"):
        parts = parts_of(bottle, "_2d.scn", norm=None, scatter="none")
    assert scores.largest_departure(parts.mean(1)) < 0.1


def test_scatter_of_other_frames_is_rescaled_by_counts(bottle):
    own = bottle.load(".lst", rebin="ssrb", randoms=False)
    with pytest.warns(pb.InputWarning, match="rescaled by counts"):
        other = bottle.load(".lst", rebin="ssrb", randoms=False, frames="5,20,5")
    shares = [scan.background.sum((0, 1, 2)) / scan.frame_counts for scan in (own, other)]
    np.testing.assert_allclose(shares[1], shares[0], rtol=0.03)


def test_calibrated_on_the_cylinder_a_second_phantom_is_right(bottle, simulate, pgdk, tmp_path):
    factor = tmp_path / "factor.json"
    assert pgdk("calibrate", bottle("_2d.scn"), *flags(bottle), "--activity", bottle.activity, "-o", factor).code == 0
    rod = Solid("water", (5, -4, 12), (10, 10, 18), is_cylinder=True)
    second = simulate(SolidPhantom((rod,), ONE_FRAME, {"water": np.ones(1)}), 3e5)
    result = osem(second.load(".lst", calibration=factor), 3)
    assert scores.cylinder_parts(result.image, result.grid, rod).mean() == pytest.approx(second.activity, rel=0.05)
    assert result.sidecar["Units"] == "Bq/mL"
    brighter = second.load(".lst", calibration=factor, rebin="ssrb", assume="branching_fraction=0.4835")
    np.testing.assert_allclose(brighter.exposure, second.load(".lst", calibration=factor, rebin="ssrb").exposure / 2)
    with pytest.raises(pb.InputError, match=r"factor\.json: .*another normalisation"):
        second.load(".lst", calibration=factor, assume="norm_divides")
    recorded = json.loads(factor.read_text())
    recorded["setup"]["energy_window"] = [400, 600]
    factor.write_text(json.dumps(recorded))
    with pytest.raises(pb.InputError, match=r"energy window \[400, 600\] keV and this scan has \[350"):
        second.load(".lst", calibration=factor, assume="norm_divides")


def test_the_default_subsets_leave_a_mouse_its_dim_rim(simulate):
    """These counts are barely enough for 64 subsets, which then lose over a fifth of the rim's activity."""
    study = simulate(mouse(pb.Frames([240], [60])), 9e4)
    scan = study.load(".lst")
    truth = study.phantom.image(scan.grid)[..., 0]
    body = truth > 0.2 * np.median(truth[truth > 0])
    rim = body & ~ndimage.binary_erosion(body)
    few_subsets = pb.reconstruct(scan, method="osem", subsets=4, iterations=75).image
    default = pb.reconstruct(scan, method="osem").image
    assert default[rim].sum() / few_subsets[rim].sum() == pytest.approx(1, abs=0.1)


def test_points_are_no_cylinder(points, pgdk, tmp_path):
    done = pgdk("calibrate", points(".scn"), *flags(points), "--activity", 1e5, "-o", tmp_path / "factor.json")
    assert (done.code, "is this a filled cylinder" in done.err, list(tmp_path.iterdir())) == (2, True, [])


def test_cropping_keeps_a_faint_second_animal_and_a_briefly_hot_tail(simulate):
    regions = (
        Solid("mouse", (-8, 0, 0), (7, 7, 30)),
        Solid("faint", (16, 0, 0), (5, 5, 30)),
        Solid("tail", (-8, -19, 35), (1, 1, 8)),
    )
    curves = {"mouse": np.array([0, 1, 1]), "faint": np.array([0, 0.03, 0.03]), "tail": np.array([5, 0, 0])}
    study = simulate(SolidPhantom(regions, pb.Frames.parse("1,2x10"), curves), 1e6)
    grid = study.load(".lst", rebin="ssrb").grid
    first, last = np.array(grid.origin), grid.origin + np.multiply(grid.shape, grid.voxel_size)
    assert first[0] < -16 and last[0] > 22 and first[1] < -21 and 8 < last[1] < 20
    with pytest.warns(pb.InputWarning, match="activity outside the image"):
        study.load(".lst", rebin="ssrb", shape=(16, 16, 63))
    assert study.load(".lst", rebin="ssrb", crop=False).image_shape == (38, 38, 63)


@pytest.fixture(scope="module")
def short_mouse(simulate):
    return simulate(mouse(pb.Frames.parse("12x10")), 3e5)


def test_itepgdk_gains_6_db_in_the_mouses_short_frames(short_mouse):
    result = pb.reconstruct(short_mouse.load(".lst"), subsets=8, iterations=6, rounds=4)
    truth, frames = short_mouse.phantom.image(result.grid), result.frames
    truth *= short_mouse.activity * PER_BECQUEREL_PER_ML
    assert result.image.sum() / truth.sum() == pytest.approx(1, abs=0.03)
    masks = scores.organ_masks(short_mouse.phantom, result.grid)
    plain, ours = (scores.short_frame_error(image, truth, frames, masks) for image in (result.osem, result.image))
    assert ours < plain - 6
    assert np.abs(scores.curve_differences(result.image, result.osem, masks)).mean(1).max() < 0.1


# Three composites cannot tell the blood pool from the wall around it in voxels of 3 mm, and the self-check may say so.
@pytest.mark.filterwarnings("ignore:the result disagrees with the data")
@pytest.mark.parametrize(("method", "rebin"), [("kernel", None), ("pgdk", None), ("pgdk", "ssrb")])
def test_the_composite_methods_run_too(short_mouse, method, rebin):
    scan = short_mouse.load(".lst", rebin=rebin, voxel_size=(3, 3, 3.184))
    result = pb.reconstruct(scan, method=method, subsets=4, iterations=2, composites=3, neighbours=20, psf=2)
    np.testing.assert_allclose(result.image.sum((0, 1, 2))[2:], result.osem.sum((0, 1, 2))[2:], rtol=0.05)
    assert not np.allclose(result.image, result.osem)


def bids_errors(folder):
    done = subprocess.run(
        [program("bids-validator-deno"), folder, "--format", "json"], capture_output=True, check=False
    )
    return [issue for issue in json.loads(done.stdout)["issues"]["issues"] if issue["severity"] == "error"]


def test_bids_asks_for_what_the_header_lacks_and_is_then_valid(bottle, pgdk, tmp_path):
    out = tmp_path / "out"
    command = [
        "reconstruct",
        bottle("_2d.scn"),
        *flags(bottle),
        "--method",
        "osem",
        "--iterations",
        1,
        "--bids",
        "-o",
        out,
    ]
    done = pgdk(*command)
    lacking = "state: TracerRadionuclide (text), ModeOfAdministration (text)."  # no nuclide has the bottle's half-life
    assert (done.code, lacking in done.err, out.exists()) == (2, True, False)
    assert "cannot be given" in pgdk(*command, "--bids-facts", "Units=Bq/mL").err
    assert "must be a number" in pgdk(*command, "--bids-facts", "InjectionStart=soon").err
    facts = "TracerRadionuclide=O14,ModeOfAdministration=bolus,InjectionStart=12"
    assert pgdk(*command, "--subject", "m1", "--bids-facts", facts).code == 0
    sidecar = json.loads((out / "sub-m1/pet/sub-m1_pet.json").read_text())
    assert [sidecar[key] for key in ("InjectionStart", "InjectedMass", "TimeZero")] == [12, "n/a", "09:30:00"]
    assert set(sidecar["Corrections"]) == {
        "Normalisation",
        "Attenuation",
        "Scatter",
        "Randoms",
        "Decay",
        "DeadTime",
        "Calibration",
    }
    result = out / "derivatives/pgdk-bridge/sub-m1"
    assert pgdk("reconstruct", result / "run.yaml", "-o", tmp_path / "again").code == 0
    repeated = pb.load(tmp_path / "again/sub-m1/pet/sub-m1_pet.nii.gz")
    np.testing.assert_array_equal(repeated.data, pb.load(result / "pet.nii.gz").data)
    assert bids_errors(out) == []


def test_a_vendors_image_becomes_a_bids_dataset(pgdk, tmp_path):
    keys = {
        "scan_time": "Wed Oct 25 12:22:04 2017",
        "injection_time": "Wed Oct 25 12:21:34 2017",
        "dose": 0.5,
        "dose_units": 1,
    }
    keys |= {"injected_compound": "FDG", "decay_correction_applied": 1, "attenuation_applied": 8}
    facts = {"ModeOfAdministration": "bolus", "AcquisitionMode": "list mode", "ReconMethodName": "OSEM3D"}
    (tmp_path / "facts.json").write_text(
        json.dumps(facts | {"ReconMethodParameterLabels": ["none"], "ReconFilterType": "none"})
    )
    image = write_image(tmp_path / "a.img", np.ones((2, 3, 4, 5)), keys)
    for subject in ("a", "b"):
        options = ["--bids", "--bids-facts", tmp_path / "facts.json", "--subject", subject]
        assert pgdk("convert", image, "-o", tmp_path / "set", *options).code == 0
    sidecar = json.loads((tmp_path / "set/sub-b/pet/sub-b_pet.json").read_text())
    assert [sidecar[key] for key in ("InjectionStart", "InjectedRadioactivity", "TracerRadionuclide")] == [
        -30,
        18.5,
        "F18",
    ]
    assert bids_errors(tmp_path / "set") == []


def test_simulate_writes_a_study_that_every_command_takes(pgdk, tmp_path):
    assert pgdk("simulate", "--inveon", "cylinder", "--counts", 1e5, "-o", tmp_path).code == 0
    kinds = {json.loads(pgdk("info", header, "--json").out)["kind"] for header in tmp_path.glob("*.hdr")}
    assert kinds == {"list mode", "sinogram", "normalisation", "attenuation", "scatter", "image", "mu map", "CT image"}
    options = ["--method", "osem", "--iterations", 1, "--rebin", "ssrb"]
    done = pgdk("reconstruct", tmp_path / "cylinder.yaml", *options, "-o", tmp_path / "out")
    assert (done.code, "warning" in done.err.replace("warning: parallelproj was not found", "")) == (0, False)
    assert pb.load(tmp_path / "out/pet.nii.gz").frames.duration.tolist() == [300] * 4
    assert pgdk("simulate", "--inveon", "cylinder", "-o", tmp_path).code == 2
    assert "the input is the scan's" in pgdk("reconstruct", tmp_path / "cylinder.nrm", "-o", tmp_path / "x").err


def test_activity_beyond_the_grid_is_named_also_with_a_crop_and_along_the_axis(bottle):
    """The bottle is 30 mm wide and 60 mm long, and a voxel 1.55 x 1.55 x 1.59 mm."""
    with pytest.warns(pb.InputWarning, match="activity outside the image"):
        bottle.load(".lst", shape=(10, 10, 63), crop=True)
    with pytest.warns(pb.InputWarning, match=r"[34]\d% of the counts come from beyond the first or the last plane"):
        bottle.load(".lst", shape=(26, 26, 19))
    bottle.load(".lst", shape=(26, 26, 43))
