"""One run at a time for each output, and only earlier results are replaced."""

import errno
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import pgdk_bridge as pb
from pgdk_bridge.core.outputs import check_replaceable, locked
from pgdk_bridge.io.outputs import check_image_output

HOLD = "import sys; from pgdk_bridge.core.outputs import locked\nwith locked(sys.argv[1]): print(flush=True); input()"


def lock_from_another_thread(output):
    def enter():
        with locked(output):
            pass

    with ThreadPoolExecutor(1) as pool:
        pool.submit(enter).result()


@pytest.mark.parametrize("exists", [False, True])
def test_a_living_process_holds_its_lock_and_a_killed_one_does_not(tmp_path, exists):
    out = tmp_path / "out"
    if exists:
        out.mkdir()
    with subprocess.Popen([sys.executable, "-c", HOLD, out], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        with pytest.raises(pb.InputError, match="another run is writing"):
            lock_from_another_thread(out)
        holder.kill()
    lock_from_another_thread(out)
    assert list(tmp_path.rglob("*")) == [out] * exists


def test_a_lock_nests_holds_once_the_folder_appears_and_spares_its_neighbours(tmp_path):
    with locked(tmp_path / "out"), locked(tmp_path / "other/../out"):
        (tmp_path / "out").mkdir()
        with pytest.raises(pb.InputError, match="another run"):
            lock_from_another_thread(tmp_path / "out")
        lock_from_another_thread(tmp_path / "new/parents/out")
    assert list(tmp_path.rglob("*")) == [tmp_path / "out"]


def test_the_end_of_an_inner_block_leaves_the_lock_held_and_open_to_other_users(tmp_path):
    with locked(tmp_path / "out"):
        with locked(tmp_path / "out"):
            pass
        with pytest.raises(pb.InputError, match="another run"):
            lock_from_another_thread(tmp_path / "out")
        assert [file.stat().st_mode & 0o666 for file in tmp_path.iterdir()] == [0o666]


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_stops_no_run_and_keeps_no_lock_file(tmp_path, monkeypatch, code):
    def unsupported(*_):
        raise OSError(code, "no locks here")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", unsupported)
    (tmp_path / ".pgdk-lock").touch()  # of a killed run
    with locked(tmp_path), locked(tmp_path / "new/out"):
        (tmp_path / "result").touch()
    assert list(tmp_path.iterdir()) == [tmp_path / "result"]


def test_only_listed_files_that_are_no_inputs_are_replaced(tmp_path):
    file = tmp_path / "map.nii"
    file.touch()
    (tmp_path / "link").hardlink_to(file)
    check_replaceable([file], overwrite=True, inputs=[None, tmp_path / "gone"], written_before=["map.nii"])
    with pytest.raises(pb.InputError, match="replace it with --overwrite"):
        check_replaceable([file], overwrite=False, written_before=["map.nii"])
    with pytest.raises(pb.InputError, match="no earlier result"):
        check_replaceable([file], overwrite=True, written_before=[])
    with pytest.raises(pb.InputError, match="is an input"):
        check_replaceable([file], overwrite=True, inputs=[tmp_path / "link"])


@pytest.mark.parametrize(
    ("present", "read", "cause"),
    [
        (["a.nii", "a.json"], None, "sidecar of a.nii"),
        (["a.nii.gz", "a.nii", "a.json"], None, "sidecar of a.nii"),
        (["a.json"], None, "no earlier result"),
        (["a.nii.gz", "a.json"], "a.nii.gz", "is an input"),
        (["a.nii.gz", "a.nii", "a.json"], "a.nii", "is an input"),
    ],
)
def test_an_image_takes_no_sidecar_but_its_own(tmp_path, present, read, cause):
    for name in present:
        (tmp_path / name).touch()
    with pytest.raises(pb.InputError, match=cause):
        check_image_output(tmp_path / "a.nii.gz", overwrite=True, inputs=[read and tmp_path / read])
