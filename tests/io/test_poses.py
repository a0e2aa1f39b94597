import numpy as np
import pytest
from moving_head import pose

import pgdk_bridge as pb
from pgdk_bridge.io.tables.poses import read_poses, write_poses

GRID = pb.Grid((9, 9, 9), 4)
FRAMES = pb.Frames.parse("3x60")
TRUE = np.array([np.eye(4), pose((1.5, -2, 3), (4, -5, 6)), pose((0, 10, 0), (0, 0, 90))])
NUMBERS = "0 0 0 0 0 0\n1.5 -2 3 4 -5 6\n0 10 0 0 0 90\n"


def lines(rows, separator=" "):
    return "".join(separator.join(f"{value:.7f}" for value in row) + "\n" for row in rows)


def read(tmp_path, text, frames=FRAMES):
    (tmp_path / "poses.txt").write_text(text, "utf-8")
    return read_poses(tmp_path / "poses.txt", 3 if frames is None else len(frames), frames, GRID)


FORMS = {
    "six numbers": NUMBERS,
    "titles": "tx ty tz rx ry rz\n" + NUMBERS,
    "glued units": "txmm tymm tzcm rxdeg rydeg rotzdeg\n" + NUMBERS.replace(" 3 ", " 0.3 "),
    "a row of units": "tx ty tz [mm] rx ry rz\nmm mm mm deg deg degrees\n" + NUMBERS,
    "frames from 1, unsorted": "frame;rz;ry;rx;z;y;x\n3;90;0;0;0;10;0\n1;0;0;0;0;0;0\n2;6;-5;4;3;-2;1,5\n",
    "other units": "trans_x (cm),trans_y (cm),trans_z (cm),rot_x_rad,rot_y_rad,rot_z [rad]\n"
    + lines(np.array(NUMBERS.split(), float).reshape(3, 6) * np.repeat([0.1, np.pi / 180], 3), ","),
    "a matrix on each line": lines(TRUE.reshape(3, 16)),
    "without the last row": lines(TRUE[:, :3].reshape(3, 12), ","),
    "stacked matrices": "\n".join(f"# frame {number}\n" + lines(matrix) for number, matrix in enumerate(TRUE)),
    "times": "time [min] tx ty tz rx ry rz\n" + "".join(f"{n} {row}\n" for n, row in enumerate(NUMBERS.splitlines())),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_poses(tmp_path, form):
    np.testing.assert_allclose(read(tmp_path, FORMS[form]), TRUE, atol=1e-5)


@pytest.mark.parametrize(
    ("heading", "seconds"),
    [("# times in minutes\ntime", 60), ("Time (h)", 3600), ("time in ms", 0.001), ("sample_time", 1), ("t", 1)],
)
def test_a_log_states_its_unit_of_time_as_curves_do(tmp_path, heading, seconds):
    rows = [[60 * number / seconds, *map(float, row.split())] for number, row in enumerate(NUMBERS.splitlines())]
    found = read(tmp_path, f"{heading},tx,ty,tz,rx,ry,rz\n" + lines(rows, ","), pb.Frames.parse("6x30"))
    np.testing.assert_allclose(found, np.repeat(TRUE, 2, 0), atol=1e-3)


def test_three_decimals_between_semicolons_are_no_thousands(tmp_path):
    np.testing.assert_allclose(read(tmp_path, "tx;ty;rz\n0;0;0\n0;0;0\n1.125;0;0\n")[2], pose((1.125, 0, 0)))


def test_arrays_and_their_files(tmp_path):
    np.save(tmp_path / "poses.npy", TRUE)
    for given in (TRUE, list(TRUE), tmp_path / "poses.npy", np.array(NUMBERS.split(), float).reshape(3, 6)):
        np.testing.assert_allclose(read_poses(given, 3, None, GRID), TRUE, atol=1e-9)


def test_the_written_table_is_read_back_also_for_other_frames(tmp_path):
    write_poses(tmp_path / "motion.tsv", TRUE, FRAMES, np.zeros(3))
    text = (tmp_path / "motion.tsv").read_text("utf-8")
    assert text.splitlines()[2].split("\t") == ["1", "60", "60", "1.5", "-2", "3", "4", "-5", "6", "0"]
    np.testing.assert_allclose(read(tmp_path, text), TRUE, atol=1e-9)
    with pytest.warns(pb.InputWarning, match="other frames"):
        np.testing.assert_allclose(read(tmp_path, text, pb.Frames.parse("6x30")), np.repeat(TRUE, 2, 0), atol=1e-9)


def test_a_trackers_log_is_averaged_over_each_frame(tmp_path):
    log = "time,tx,ty,rz\n-5,0,0,0\n75,4,0,0\n130,4,0,2\n"
    expected = [np.eye(4), pose((3, 0, 0)), pose((4, 0, 0), (0, 0, 2 * 50 / 60))]
    np.testing.assert_allclose(read(tmp_path, log), expected, atol=1e-5)
    with pytest.warns(pb.InputWarning, match="end at 2 s"):
        read(tmp_path, "time,tx,ty,rz\n0,0,0,0\n1,4,0,0\n2,4,0,2\n")
    with pytest.raises(pb.InputError, match="the image has none"):
        read(tmp_path, log, None)


def test_an_hour_at_60_hz_with_an_empty_cell(tmp_path):
    rows = [f"{sample / 60:.4f},0.125,0,{sample / 21600:.5f},0,0,0" for sample in range(216_000)]
    rows[1000] = "16.6667,,0,90,0,0,0"
    with pytest.warns(pb.InputWarning, match="1 of 216000 samples lack a value, the first in line 1002"):
        found = read(tmp_path, "\n".join(["time,tx,ty,tz,rx,ry,rz", *rows]), pb.Frames.parse("5x720"))
    np.testing.assert_allclose(found, [pose((0.125, 0, z)) for z in (1, 3, 5, 7, 9)], atol=1e-4)


FAULTS = {
    "2 pose.* for 3 frame": "0 0 0 0 0 0\n1 0 0 0 0 0\n",
    "no column rz": "tx ty tz rx ry\n0 0 0 0 0\n",
    "rotx needs its unit": "tx ty tz rotx roty rotz\n" + NUMBERS,
    "writes radians": "trans_x trans_y trans_z rot_x rot_y rot_z\n" + NUMBERS,
    "Name the file rp_": "0 0 0 0 0 0\n5 0 0 0 0 0.1\n5 0 0 0 0 0.1\n",
    "if it is FSL's": "0 0 0 0 0 0\n0 0 0.1 5 0 0\n0 0 0.1 5 0 0\n",
    "poses need the columns": "pitch roll yaw a b c\n" + NUMBERS,
    "unit of tx must be": "tx[in] ty tz rx ry rz\n" + NUMBERS,
    "pose 0: the matrix scales": lines((TRUE @ np.diag([2, 2, 2, 1])).reshape(3, 16)),
    "pose 0: the matrix mirrors": lines((TRUE @ np.diag([-1, 1, 1, 1])).reshape(3, 16)),
    "pose 1: .*last row": lines(TRUE.swapaxes(1, 2).reshape(3, 16)),
    "every frame once": "frame tx ty rz\n0 0 0 0\n1 0 0 0\n1 0 0 0\n",
    "times must rise": "time tx ty rz\n0 0 0 0\n90 0 0 0\n30 0 0 0\n",
    "begin at 36000 s": "time tx ty rz\n36000 0 0 0\n36090 0 0 0\n",
    "line 2.*finite number": "0 0 0 0 0 0\n1 n/a 0 0 0 0\n0 0 0 0 0 0\n",
}


@pytest.mark.parametrize("message", FAULTS)
def test_faults_are_named(tmp_path, message):
    with pytest.raises(pb.InputError, match=f"poses.txt.*{message}"):
        read(tmp_path, FAULTS[message])
