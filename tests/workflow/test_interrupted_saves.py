"""A command that is stopped while it saves mixes nothing, loses nothing, and goes on when it is given again."""

import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from fit_inputs import BY_LABEL, LABELS, image, save
from interruptions import STOPS, contents, stopped_at_each_step
from matplotlib.figure import Figure
from small_scans import FRAMES, two_tissues, with_noise, write_archive
from test_result_folder import FACTS

import pgdk_bridge as pb
from pgdk_bridge.fitting import output
from pgdk_bridge.io.image import DynamicImage, write_nifti
from pgdk_bridge.report import findings, page
from pgdk_bridge.workflow import demo, denoise_job, jobs
from pgdk_bridge.workflow.convert import convert

pytestmark = pytest.mark.filterwarnings("ignore::pgdk_bridge.InputWarning")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(page, "report_page", lambda run, _study: str(run.image.sum()))
    monkeypatch.setattr(findings, "failed_checks", lambda _run: [])
    return tmp_path


def write_frames(name, seed):
    data = with_noise(two_tissues((16, 16, 1)), seed)
    write_nifti(name, DynamicImage(data, np.eye(4), FRAMES, {"Units": "Bq/mL", "BodyWeight": 60 + seed}))


def check_each_step(command, stop, folder, main):
    """`command(overwrite)` replaces what is in `folder`, if its `main` file is there."""
    before = contents(folder)
    overwrite = main in before
    states = []
    for _ in stopped_at_each_step(lambda: command(overwrite), stop, folder, kinds=["replace"]):
        left = contents(folder)
        try:
            command(overwrite)
        except pb.InputError as error:  # the first run had finished
            assert "--overwrite" in str(error) and "no earlier result" not in str(error) and left == contents(folder)
        assert not list(folder.rglob("*pgdk-partial*"))
        states.append((left, contents(folder)))
    after = contents(folder)
    assert len(states) > 2 and after[main] != before.get(main)
    for left, mended in states:
        assert mended == after
        assert left.items() <= before.items() or left.items() <= after.items()
        assert main not in left or left[main] != before.get(main) or main.replace(".nii.gz", ".json") in left
        assert stop == "kill" or left in (before, after)


@pytest.mark.parametrize(("stop", "exists"), [*((stop, True) for stop in STOPS), ("kill", False)])
def test_denoise_with_a_kernel_in_another_folder(folder, monkeypatch, stop, exists):
    def command(overwrite):
        files = {"kernel_file": Path("kernels/K.npz"), "overwrite": overwrite}
        denoise_job.denoise_files([Path("pet.nii")], Path("out.nii.gz"), **files, settings={}, load_options={})

    for seed in (0, 1):
        write_frames("pet.nii", seed)
        result = pb.denoise(pb.load("pet.nii"), rounds=1)
        monkeypatch.setattr(denoise_job, "denoise", lambda *_, result=result, **__: result)
        if exists and seed == 0:
            command(False)
    check_each_step(command, stop, folder, "out.nii.gz")


@pytest.mark.parametrize("layout", ["new", "repeat", "bids"])
def test_reconstruct(folder, monkeypatch, layout):
    first = pb.reconstruct(pb.load(write_archive(folder / "scan.npz")), method="osem", iterations=1)
    options = {"method": "osem"} | ({"bids": True, "bids_facts": FACTS} if layout == "bids" else {})
    monkeypatch.setattr(jobs, "reconstruct", lambda *_, **__: first)
    if layout != "new":
        jobs.reconstruct_file(Path("scan.npz"), Path("out"), overwrite=False, **options)
    monkeypatch.setattr(
        jobs, "reconstruct", lambda *_, **__: replace(first, image=2 * first.image, osem=2 * first.osem)
    )
    source = Path("out/run.yaml" if layout == "repeat" else "scan.npz")

    def command(overwrite):
        jobs.reconstruct_file(source, Path("out"), overwrite=overwrite, **options)

    check_each_step(
        command, "kill", folder, "out/sub-01/pet/sub-01_pet.nii.gz" if layout == "bids" else "out/pet.nii.gz"
    )


def test_convert(folder):
    write_frames("pet.nii", 0)
    convert([Path("pet.nii")], Path("out.nii.gz"), overwrite=False)
    write_frames("pet.nii", 1)
    check_each_step(
        lambda ok: convert([Path("pet.nii")], Path("out.nii.gz"), overwrite=ok), "kill", folder, "out.nii.gz"
    )


def test_fit(pgdk, folder, monkeypatch):
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)
    monkeypatch.setattr(output, "_picture", lambda *_: Figure())
    save("atlas.nii", LABELS)

    def command(overwrite):
        assert (
            pgdk("fit", "suv", "pet.nii", *BY_LABEL, "--start", 0, "-o", "out", *["--overwrite"] * overwrite).code == 0
        )

    write_nifti("pet.nii", image())
    command(False)
    write_nifti("pet.nii", replace(image(), data=image().data + 1))
    check_each_step(command, "kill", folder, "out/suvr.nii.gz")


@pytest.mark.parametrize("given", [False, True])
def test_the_poses_go_with_the_image_that_is_replaced_unless_they_are_the_users(pgdk, given):
    write_frames("pet.nii", 0)
    moved = np.tile(np.eye(4), (len(FRAMES), 1, 1))
    moved[5:, 0, 3] = 1
    pb.denoise(pb.load("pet.nii"), rounds=1, motion=moved).save("out.nii")
    if given:
        assert pgdk("denoise", "pet.nii", "-o", "out.nii", "--motion", "out_motion.tsv", "--overwrite").code == 0
    assert Path("out_motion.tsv").exists()
    assert pgdk("denoise", "pet.nii", "-o", "out.nii", "--motion", "none", "--overwrite").code == 0
    assert Path("out_motion.tsv").exists() == given


def test_a_demo_that_is_stopped_leaves_nothing_in_its_own_way(folder, monkeypatch):
    monkeypatch.setattr(demo, "reconstruct", lambda *_, **__: signal.default_int_handler(signal.SIGINT, None))
    with pytest.raises(KeyboardInterrupt):
        demo.run_demo(folder / "demo", overwrite=False, size=32)
    assert not list(folder.iterdir())


STOPPED = """
import os, resource, signal, sys
from pgdk_bridge.cli.main import main
if sys.argv[1] == "full":
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
else:
    replace = os.replace
    os.replace = lambda a, b: os.kill(os.getpid(), signal.SIGKILL) if a.match("files/*.nii") else replace(a, b)
main(["convert", "pet.nii", "-o", "out.nii", "--overwrite"])
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it has neither SIGKILL nor a limit on files")
@pytest.mark.parametrize("fault", ["full", "killed"])
def test_a_real_kill_or_a_disk_without_room_loses_nothing(pgdk, folder, fault):
    write_frames("pet.nii", 0)
    assert pgdk("convert", "pet.nii", "-o", "out.nii").code == 0
    write_frames("pet.nii", 1)
    before = contents(folder)
    done = subprocess.run([sys.executable, "-c", STOPPED, fault], capture_output=True, text=True)
    if fault == "full":
        assert done.returncode == 1 and done.stderr.startswith("error: out.nii: cannot be written")
    else:
        assert done.returncode == -signal.SIGKILL and list(folder.glob(".pgdk-partial-*"))
        assert "--overwrite" in pgdk("convert", "pet.nii", "-o", "out.nii").err
    assert contents(folder) == before and not list(folder.glob(".pgdk*"))
