"""Every name, parameter and flag of a release keeps working. Additions pass."""

from pathlib import Path

import nibabel
import numpy as np
import pytest
import yaml
from public_surface import OPTIONAL_PACKAGES, broken_calls, broken_command_lines, commands, find, parameters_of

import pgdk_bridge as pb
from pgdk_bridge.simulate.phantoms import mouse_phantom, torso_phantom
from pgdk_bridge.simulate.scan import simulate_archive

SURFACES = {
    path.stem: yaml.safe_load(path.read_text("utf-8")) for path in sorted(Path(__file__).parent.glob("surfaces/*.yaml"))
}

# Signatures show neither the keywords that go through **options nor the attributes of instances.
LOAD_KEYWORDS = [
    "frames",
    "shape",
    "voxel_size",
    "norm",
    "attenuation",
    "attenuation_transform",
    "scatter",
    "randoms",
    "dead_time",
    "decay_to",
    "half_life",
    "calibration",
    "rebin",
    "ring_difference",
    "crop",
    "assume",
]
RECONSTRUCT_KEYWORDS = [
    "neighbours",
    "group_size",
    "rounds",
    "window",
    "max_window",
    "reference",
    "reference_updates",
    "refine",
    "mask",
    "composites",
    "kernel",
    "threads",
    "memory",
    "scheduler",
]
# Without `voxel_size` and itePGDK's refinements, "auto" is the old default, as a test below holds.
BECAME_AUTO = {"neighbours=100": "neighbours='auto'", "window=11": "window='auto'", "rounds=10": "rounds='auto'"}
# Their step is gone. Each has its upgrade step in the changelog, as a test below holds.
REMOVED = ("adapt", "keep_levels")
OPERATOR_MEMBERS = "in_shape out_shape adjoint H subset grid __call__ __matmul__"


def pinned(section):
    return [
        pytest.param(name, then, id=f"{release} {name}")
        for release, surface in SURFACES.items()
        for name, then in surface[section].items()
    ]


def missing(thing, members):
    return [name for name in members.split() if not hasattr(thing, name)]


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    path = tmp_path_factory.mktemp("archive") / "scan.npz"
    np.savez(path, **simulate_archive(np.ones((8, 8, 2)), pb.Frames.parse("2x10"), counts=1e4))
    return path


@pytest.fixture(scope="module")
def commands_today():
    return commands()


def test_the_first_release_is_pinned():
    assert "0.1.0" in SURFACES


@pytest.mark.parametrize(("name", "then"), pinned("python"))
def test_calls_keep_working(name, then):
    try:
        function = find(name)
    except ModuleNotFoundError as error:
        if error.name not in OPTIONAL_PACKAGES:
            raise
        pytest.skip(f"{error.name} is not installed")
    if name.endswith("_kernel"):
        then = [BECAME_AUTO.get(parameter, parameter) for parameter in then if parameter.split("=")[0] not in REMOVED]
    assert broken_calls(then, parameters_of(function)) == []
    if name.startswith(":") and "." not in name:
        assert name[1:] in pb.__all__


@pytest.mark.parametrize(("name", "then"), pinned("commands"))
def test_command_lines_keep_working(name, then, commands_today):
    kept = {flag: takes for flag, takes in then["flags"].items() if flag.split()[0].split("-")[-1] not in REMOVED}
    assert broken_command_lines(then | {"flags": kept}, commands_today[name]) == []


@pytest.mark.parametrize("name", REMOVED)
def test_what_was_removed_has_its_upgrade_step(name):
    changelog = Path(__file__).parents[2].joinpath("CHANGELOG.md").read_text("utf-8")
    assert f"`{name}`" in changelog.partition("### Upgrading")[2].partition("\n## ")[0]


@pytest.mark.parametrize("builder", ["itepgd_kernel", "gaussian_kernel", "pgd_kernel", "deep_kernel"])
def test_defaults_that_became_auto_have_their_old_values(builder):
    frames = np.random.default_rng(0).uniform(1, 2, (12, 12, 4))
    images = [frames, frames] if builder in ("pgd_kernel", "deep_kernel") else [frames]
    if builder == "deep_kernel":
        pytest.importorskip("torch")
    options = {"deep_kernel": {"steps": 1}, "itepgd_kernel": {"refine": False}}.get(builder, {})
    settings = getattr(pb, builder)(*images, **options).settings
    assert (settings["neighbours"], settings["window"], settings.get("max_window", 15)) == (100, 11, 15)


def test_load_knows_its_keywords(archive):
    assert pb.load(archive, **dict.fromkeys(LOAD_KEYWORDS)).image_shape == (8, 8, 1)
    with pytest.raises(pb.InputError, match="never_a_keyword"):
        pb.load(archive, never_a_keyword=None)


def test_reconstruct_knows_its_keywords_and_its_result_keeps_its_members(archive):
    scan = pb.load(archive)
    result = pb.reconstruct(scan, method="osem", iterations=1, **dict.fromkeys(RECONSTRUCT_KEYWORDS))
    assert missing(result, "image osem kernel frames grid provider settings record sidecar save") == []
    assert missing(result.frames, "start duration mid end") == []
    assert missing(result.grid, "shape voxel_size origin affine") == []
    with pytest.raises(pb.InputError, match="never_a_keyword"):
        pb.reconstruct(scan, method="osem", iterations=1, never_a_keyword=None)


def test_an_image_keeps_its_members(tmp_path):
    nibabel.save(nibabel.Nifti1Image(np.ones((4, 4, 2, 3), np.float32), np.eye(4)), tmp_path / "image.nii")
    assert missing(pb.load(tmp_path / "image.nii"), "data affine frames sidecar") == []


def test_operators_keep_their_members():
    assert missing(pb.GaussianBlur((4, 4), 1.0, 1.0), OPERATOR_MEMBERS) == []
    assert missing(pb.Kernel(np.eye(4), (2, 2)), f"{OPERATOR_MEMBERS} mask settings affine") == []


@pytest.mark.parametrize("make", [mouse_phantom, torso_phantom])
def test_phantoms_keep_their_members(make):
    assert missing(make(16), "activity frames tissues organs") == []


@pytest.mark.filterwarnings("ignore::pgdk_bridge.InputWarning")  # the curves are made up
def test_fits_keep_their_members():
    frames = pb.Frames.parse("12x10,6x60")
    blood = frames.mid * np.exp(-frames.mid / 30)
    tissue = np.cumsum(blood * frames.duration) * np.exp(-frames.mid / 600) / 600
    srtm2 = pb.fit_srtm2(tissue[None], blood, frames, k2prime=0.1)
    assert missing(srtm2, "bp r1 k2a bp_se fit_se flags fitted k2prime k2prime_curves") == []
    aath = pb.fit_aath(tissue[None], frames.mid, blood, frames)
    assert missing(aath, "flow k1 k2 transit_time delay flow_se k1_se fit_se flags fitted") == []


def test_errors_keep_their_kinds():
    assert issubclass(pb.InputError, ValueError)
    assert issubclass(pb.InputWarning, UserWarning)


@pytest.mark.parametrize(
    ("today", "breaks"),
    [
        (lambda a, b=1, *, c=2: 0, False),
        (lambda a, b=1, new=0, *, newer=0, c=2: 0, False),
        (lambda a, b=1: 0, True),
        (lambda a, b=1, **options: 0, True),
        (lambda renamed, b=1, *, c=2: 0, True),
        (lambda a, new=0, b=1, *, c=2: 0, True),
        (lambda a, *, b=1, c=2: 0, True),
        (lambda a, /, b=1, *, c=2: 0, True),
        (lambda a, b=5, *, c=2: 0, True),
        (lambda a, b=1, *, c=2, new: 0, True),
    ],
)
def test_the_comparison_of_signatures_finds_what_breaks_a_call(today, breaks):
    assert bool(broken_calls(["a", "b=1", "*", "c=2"], parameters_of(today))) == breaks


@pytest.mark.parametrize(
    ("change", "breaks"),
    [
        ({"flags": {"-o --output --out": "1 value", "--new": "1 value"}}, False),
        ({"arguments": ["1 value", "1 value"]}, False),
        ({"flags": {"--output": "1 value"}}, True),
        ({"flags": {"-o --output": "2 values"}}, True),
        ({"flags": {"-o --output": "1 value, required"}}, True),
        ({"flags": {"-o --output": "1 value", "--new": "1 value, required"}}, True),
        ({"arguments": []}, True),
        ({"arguments": ["1 value, required", "1 value, required"]}, True),
    ],
)
def test_the_comparison_of_commands_finds_what_breaks_a_command_line(change, breaks):
    then = {"arguments": ["1 value, required"], "flags": {"-o --output": "1 value"}}
    assert bool(broken_command_lines(then, then | change)) == breaks
