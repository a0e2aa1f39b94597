import json
import subprocess
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from inveon_files import TYPES, program, write_image

import pgdk_bridge as pb
from pgdk_bridge.scanners.inveon.header import parse_header, read_header

STORED = np.random.default_rng(0).integers(-100, 100, (3, 4, 5, 6))
SCALES = [0.5, 2.0, 0.125]
BLOCKS = [{"scale_factor": scale, "decay_correction": 1.3, "deadtime_correction": 1.1} for scale in SCALES]
ACTIVITY = STORED.T * SCALES * 1200 / 0.967


@pytest.fixture
def image(tmp_path):
    return write_image(tmp_path / "a.pet.img", STORED, {"data_type": 2}, BLOCKS)


def medcon(path, kind, name):
    command = [program("medcon"), "-f", f"{path.name}.hdr", "-qc", "-n", "-c", kind, "-o", name]
    subprocess.run(command, cwd=path.parent, check=True)
    return path.with_name(f"{name}.img" if kind == "conc" else f"{name}.asc")


@pytest.mark.parametrize("data_type", TYPES)
def test_every_data_type_gives_activity(tmp_path, data_type):
    path = write_image(tmp_path / "a.img", STORED, {"data_type": data_type}, BLOCKS, gap=24)
    for name in (path, f"{path}.hdr"):
        loaded = pb.load(name)
        np.testing.assert_allclose(loaded.data, ACTIVITY, rtol=1e-6)
    assert loaded.sidecar["Units"] == "Bq/mL"
    assert loaded.frames.start.tolist() == [0, 10, 20]


@pytest.mark.parametrize("data_type", TYPES)
@pytest.mark.filterwarnings("ignore:.*(not Bq/mL|how the animal lay)")  # medcon writes neither
def test_medcon_reads_the_same_and_we_read_what_it_writes(tmp_path, data_type):
    ours = write_image(tmp_path / "a.img", STORED, {"data_type": data_type, "file_name": "a.img"}, BLOCKS)
    theirs = medcon(ours, "conc", "b")
    for path in (ours, theirs):
        values = np.array(medcon(path, "ascii", f"{path.stem}_text").read_text().split(), float)
        np.testing.assert_allclose(pb.load(path).data.T.ravel(), values, rtol=1e-5)
    again = pb.load(theirs)
    assert again.frames.duration.tolist() == [10, 10, 10]
    if data_type not in (1, 3, 7):  # these it writes without their scale
        np.testing.assert_allclose(again.data, ACTIVITY, atol=1e-4 * ACTIVITY.max())


def test_units(tmp_path):
    def load(**keys):
        return pb.load(write_image(tmp_path / "a.img", STORED, keys, BLOCKS))

    np.testing.assert_allclose(load(calibration_units=1).data, 37 * ACTIVITY, rtol=1e-6)
    for keys in ({"calibration_units": 0}, {"calibration_factor": 0}):
        with pytest.warns(pb.InputWarning, match="not Bq/mL"):
            assert load(**keys).sidecar["Units"] == "arbitrary"
    ct = load(modality=1, calibration_units=3, isotope_branching_fraction=None)
    np.testing.assert_allclose(ct.data, STORED.T * SCALES)
    assert ct.sidecar["Units"] == "HU"


def test_bytes_can_be_unsigned(tmp_path):
    path = write_image(tmp_path / "a.img", STORED, {"data_type": 1, "calibration_factor": 0.967})
    np.testing.assert_allclose(pb.load(path, assume="unsigned_bytes").data, STORED.T % 256, rtol=1e-6)


def test_old_headers_give_the_voxel_size_in_cm(tmp_path):
    old = dict.fromkeys(["pixel_size_x", "pixel_size_y", "pixel_size_z"]) | {
        "pixel_size": 0.07,
        "axial_crystal_pitch": 0.16,
    }
    affine = pb.load(write_image(tmp_path / "a.img", STORED, old)).affine
    np.testing.assert_allclose(nib.affines.voxel_sizes(affine), [0.7, 0.7, 0.8])


@pytest.mark.parametrize(("code", "axes"), [(1, "LAS"), (2, "RAI"), (3, "RPS"), (4, "LPI"), (5, "ARS"), (8, "ALI")])
def test_orientation(tmp_path, code, axes):
    path = write_image(tmp_path / "a.img", STORED, {"subject_orientation": code})
    affine = pb.load(path).affine
    assert "".join(nib.aff2axcodes(affine)) == axes
    assert np.linalg.det(affine) < 0  # turning the animal never mirrors it
    np.testing.assert_allclose(affine @ [2.5, 2, 1.5, 1], [0, 0, 0, 1], atol=1e-12)
    np.testing.assert_allclose(pb.load(path, assume="flip=x").affine[:3, :3], affine[:3, :3] * [-1, 1, 1])


def test_an_unknown_orientation_warns_until_it_is_given(tmp_path):
    path = write_image(tmp_path / "a.img", STORED, {"subject_orientation": 0})
    with pytest.warns(pb.InputWarning, match="how the animal lay"):
        pb.load(path)
    assert nib.aff2axcodes(pb.load(path, assume={"orientation": 2}).affine) == ("R", "A", "I")


def test_frames_come_in_order_of_time(tmp_path):
    blocks = [block | {"frame": 7 - index, "frame_start": 20 - 10 * index} for index, block in enumerate(BLOCKS)]
    np.testing.assert_allclose(
        pb.load(write_image(tmp_path / "a.img", STORED, {}, blocks)).data, ACTIVITY[..., ::-1], rtol=1e-6
    )


@pytest.mark.parametrize("encoding", ["latin-1", "utf-8-sig", "utf-16"])
def test_a_renamed_file_with_crlf_and_unknown_keys(image, encoding):
    extra = "file_name C:\\old name\\gone.img\nnew_key 1 2\ndose 1.#INF\nempty  \n"
    extra += "study M\u00fcller \x85 5 \u00b5g\npixel_size_xy 9\nmodel"
    text = "ASIPro banner\n" + Path(f"{image}.hdr").read_text().replace("model", extra, 1)
    renamed = image.rename(image.with_name("no ending"))
    Path(f"{renamed}.hdr").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    np.testing.assert_allclose(pb.load(renamed).data, ACTIVITY, rtol=1e-6)


def test_a_header_padded_with_nul_and_with_names_in_another_code_page(image):
    header = Path(f"{image}.hdr")
    study = "study \u5c0f\u9f20\n".encode("gbk")
    header.write_bytes(study + header.read_bytes() + bytes(4096))
    np.testing.assert_allclose(pb.load(image).data, ACTIVITY, rtol=1e-6)


@pytest.mark.parametrize("pointer", ["1 2147483664", "1 -2147483632", "6442450960"])
def test_offsets_past_4_gib(tmp_path, pointer):
    offset = 2**32 + 2**31 + 16
    path = write_image(tmp_path / "a.img", STORED[:1], {}, [BLOCKS[0] | {"data_file_pointer": pointer}], gap=offset)
    np.testing.assert_allclose(pb.load(path).data, ACTIVITY[..., :1], rtol=1e-6)


@pytest.mark.parametrize(
    ("keys", "block", "cause"),
    [
        ({"x_dimension": None}, {}, "x_dimension is missing"),
        ({"x_dimension": 2**30, "y_dimension": 2**30}, {}, "cut short"),
        ({"x_dimension": -4}, {}, "x_dimension must be positive"),
        ({"pixel_size_x": "0,5.1"}, {}, "pixel_size_x must hold finite numbers"),
        ({"pixel_size_z": None}, {}, "pixel_size_z or axial_crystal_pitch"),
        ({"calibration_factor": ["1", "2"]}, {}, "more than once"),
        ({"isotope_branching_fraction": None}, {}, "isotope_branching_fraction is missing"),
        ({"total_frames": 4}, {}, "header is cut short"),
        ({"file_type": 14}, {}, "file_type is 14"),
        ({}, {"frame_duration": 15}, "frames overlap"),
        ({}, {"scale_factor": None}, "scale_factor is missing"),
        ({}, {"data_file_pointer": "0 0"}, "data overlap"),
    ],
)
def test_bad_headers_name_the_file_and_the_cause(tmp_path, pgdk, keys, block, cause):
    path = write_image(tmp_path / "a.img", STORED, {"data_type": 2} | keys, [block] * 3)
    done = pgdk("convert", path, "-o", tmp_path / "out.nii.gz")
    assert (done.code, cause in done.err, "a.img" in done.err) == (2, True, True), done.err
    assert not (tmp_path / "out.nii.gz").exists()


def test_cut_and_missing_files(image):
    image.write_bytes(image.read_bytes()[:-1])
    with pytest.raises(pb.InputError, match=r"a\.pet\.img: the file is cut short.* 719 bytes.* need 720"):
        pb.load(image)
    moved = image.rename(image.with_name("b.img"))
    with pytest.raises(pb.InputError, match=r"a\.pet\.img: no such file"):
        pb.load(f"{image}.hdr")
    with pytest.raises(pb.InputError, match=r"b\.img\.hdr is missing"):
        pb.load(moved)


def test_names_reach_no_output(tmp_path, pgdk):
    people = dict.fromkeys(
        ["operator", "investigator", "subject_identifier", "study", "institution", "file_name"], "Secret"
    )
    path, out = write_image(tmp_path / "a.img", np.abs(STORED), people), tmp_path / "out" / "a.nii"
    said = [pgdk("info", path), pgdk("info", path, "--json"), pgdk("convert", path, "-o", out)]
    assert [done.code for done in said] == [0, 0, 0]
    assert json.loads(said[1].out)["shape"] == [6, 5, 4]
    assert "3x10 from 0 to 30 s" in said[0].out
    assert all("Secret" not in done.out + done.err for done in said)
    assert [b"Secret" in file.read_bytes() for file in out.parent.iterdir()] == [False, False]
    np.testing.assert_allclose(nib.load(out).get_fdata(), np.abs(STORED.T) * 1200 / 0.967, rtol=1e-6)
    assert pgdk("convert", path, "-o", out).code == 2


def test_an_image_goes_straight_into_denoise(tmp_path, pgdk):
    stored = np.random.default_rng(0).poisson(np.linspace(20, 50, 6)[:, None, None, None], (6, 7, 8, 9))
    path = write_image(tmp_path / "a.img", stored, {"data_type": 2})
    assert pgdk("denoise", path, "-o", tmp_path / "out.nii.gz", "--rounds", 2).code == 0
    before, after = pb.load(path), pb.load(tmp_path / "out.nii.gz")
    assert after.data[..., 3].std() < 0.8 * before.data[..., 3].std()
    assert after.sidecar["Units"] == "Bq/mL"
    np.testing.assert_allclose(after.affine, before.affine, atol=1e-6)


def test_unknown_assumptions_are_refused(image):
    with pytest.raises(pb.InputError, match="'flop' is unknown"):
        pb.load(image, assume="flop=x")
    with pytest.raises(pb.InputError, match="orientation"):
        pb.load(image, assume="orientation=9")


@given(content=st.binary(max_size=300))
def test_any_bytes_parse_or_are_refused(content, tmp_path_factory):
    path = tmp_path_factory.getbasetemp() / "a.img.hdr"
    path.write_bytes(b"model 5000\n" + content)
    try:
        header = read_header(path)
    except pb.InputError as error:
        assert "a.img.hdr" in str(error)
    else:
        assert header.lines["model"][0] == "5000"


_KEYS = st.text("abf_", min_size=1, max_size=8)
_WORDS = st.lists(st.text("aZ09:\\#.-", min_size=1), min_size=1, max_size=3).map(" ".join)


@given(st.dictionaries(_KEYS, _WORDS), st.sampled_from(["\n", "\r\n", "  \n"]))
def test_any_keys_come_back(keys, line_end):
    text = line_end.join(["model 1", *(f"{key} {value}" for key, value in keys.items()), "end_of_header"])
    header = parse_header(text, Path("a.hdr"))
    assert {key: header.text(key) for key in keys} == keys
