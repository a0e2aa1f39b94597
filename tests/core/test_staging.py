"""Several files are saved as one transaction, whatever stops it."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest
from interruptions import STOPS, contents, stopped_at_each_step

from pgdk_bridge.core.files import staged
from pgdk_bridge.core.outputs import locked
from pgdk_bridge.core.staging import saved_together

EARLIER = ("a/pet.nii.gz", "a/pet.json", "a/report.html", "a/more/1.nii", "b/K.npz")
NEW = ("a/pet.nii.gz", "a/pet.json", "a/run.yaml", "a/other/1.nii", "b/K.npz")


def write(folder, names, text):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


@pytest.mark.parametrize("stop", STOPS)
@pytest.mark.parametrize("earlier", [(), ("a/notes.txt", "b/notes.txt"), EARLIER])
@pytest.mark.parametrize("next_lock", ["a", "b/K.npz"])
def test_a_save_to_two_folders_happens_whole_or_not_at_all(tmp_path, stop, earlier, next_lock):
    def save():
        with locked(tmp_path / "a"), locked(tmp_path / "b/K.npz"), saved_together():
            with staged(tmp_path / "a", replaces=["report.html", "more/1.nii"]) as stage:
                write(stage, [name[2:] for name in NEW[:-1]], "new")
            with staged(tmp_path / "b") as stage:
                write(stage, ["K.npz"], "new")

    write(tmp_path, earlier, "old")
    before = contents(tmp_path)
    after = {name: text for name, text in before.items() if "notes" in name} | dict.fromkeys(NEW, b"new")
    outcomes = []
    for _ in stopped_at_each_step(save, stop, tmp_path):
        left = {name: text for name, text in contents(tmp_path).items() if "notes" not in name}
        assert len(set(left.values())) <= 1
        assert "a/pet.nii.gz" not in left or "a/pet.json" in left
        with locked(tmp_path / next_lock):
            outcomes.append([before, after].index(contents(tmp_path)))
        with locked(tmp_path / "a"), locked(tmp_path / "b/K.npz"):
            assert contents(tmp_path) == [before, after][outcomes[-1]]
        assert not list(tmp_path.rglob(".pgdk*"))
    assert set(outcomes) == {0, 1} and contents(tmp_path) == after


def killed_halfway(folder):
    """The state after a kill when the new sidecar is there, and its image is not yet."""

    def save():
        with staged(folder) as stage:
            write(stage, ["pet.nii", "pet.json"], "new")

    write(folder, ["pet.nii", "pet.json"], "old")
    next(_ for _ in stopped_at_each_step(save, "kill", folder) if contents(folder) == {"pet.json": b"new"})


def test_the_undoing_may_be_killed_too(tmp_path):
    def next_run():
        with locked(tmp_path / "pet.nii"):
            pass

    killed_halfway(tmp_path)
    for _ in stopped_at_each_step(next_run, "kill", tmp_path):
        assert len(set(contents(tmp_path).values())) <= 1
        next_run()
        assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {"pet.json": "old", "pet.nii": "old"}


def test_a_file_that_the_user_put_there_since_is_kept_and_gets_no_old_image(tmp_path):
    killed_halfway(tmp_path)
    (tmp_path / "pet.json").write_text("the user's")
    with locked(tmp_path):
        assert contents(tmp_path) == {"pet.json": b"the user's"}


def test_an_edited_journal_removes_nothing_elsewhere(tmp_path):
    write(tmp_path, ["outside.txt"], "mine")
    status = (tmp_path / "outside.txt").stat()
    names = dict.fromkeys(["../outside.txt", str(tmp_path / "outside.txt")], (status.st_size, status.st_mtime_ns))
    write(tmp_path, ["out/.pgdk-partial-x/journal.json"], json.dumps({"group": [".", "../.."], "new": names}))
    with locked(tmp_path / "out"):
        assert contents(tmp_path) == {"outside.txt": b"mine"}
    assert not list(tmp_path.rglob(".pgdk*"))


def test_runs_that_save_side_by_side_spare_each_others_scratch_folders(tmp_path):
    def save(number):
        with staged(tmp_path) as stage:
            write(stage, [f"{number}.nii", f"{number}.json"], str(number))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(save, range(100)))
    expected = {f"{number}.{ending}": str(number) for number in range(100) for ending in ("nii", "json")}
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == expected
