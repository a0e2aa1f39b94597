"""Replicates show the spread of repeated scans, however they are made."""

import json
import warnings
from concurrent.futures import ThreadPoolExecutor

import nibabel as nib
import numpy as np
import pytest
import yaml
from conformance import run_examples
from numpy.testing import assert_allclose, assert_array_equal
from small_scans import FRAMES, archive, events, two_tissues, write_archive

import pgdk_bridge as pb
from pgdk_bridge.io.stored.archive import scan_from_arrays
from pgdk_bridge.recon import replicates as replicating
from pgdk_bridge.recon.execution import engine
from pgdk_bridge.report import page
from pgdk_bridge.simulate.scan import simulate_scan

QUICK = {"method": "kernel", "subsets": 2, "iterations": 6, "hold_out": 0}


@pytest.fixture(scope="module", params=["sinograms", "events"])
def job(request):
    scan = scan_from_arrays(archive()) if request.param == "sinograms" else events()
    return scan, pb.reconstruct(scan, replicates=3, **QUICK)


def test_the_spread_is_that_of_independent_scans_only_if_the_kernel_is_built_again():
    def run(seed, **more):
        scan = simulate_scan(two_tissues((16, 16)), FRAMES, counts=1e5, seed=seed)
        return pb.reconstruct(scan, rounds=2, subsets=4, iterations=4, hold_out=0, **more)

    def spread(images):
        return np.sqrt(np.var(images, 0, ddof=1).mean())

    true_spread = spread([run(seed).image for seed in range(1, 9)])
    result = run(0, replicates=8)
    assert 1 / 1.25 < spread(result.replicates) / true_spread < 1.25
    with pytest.warns(pb.InputWarning, match="too small a spread|no effect"):
        fixed = run(0, replicates=8, kernel=result.kernel)
    assert spread(fixed.replicates) < 0.8 * spread(result.replicates)


def test_replicates_lie_on_disk_follow_the_seed_and_leave_the_image_alone(job):
    scan, result = job
    assert isinstance(result.replicates, np.memmap) and result.replicates.shape == (3, *result.image.shape)
    assert len({replicate.tobytes() for replicate in (result.image, *result.replicates)}) == 4
    plain = pb.reconstruct(scan, **QUICK)
    assert plain.replicates is None
    assert_array_equal(plain.image, result.image)
    assert_array_equal(pb.reconstruct(scan, replicates=2, **QUICK).replicates, result.replicates[:2])
    assert not np.array_equal(pb.reconstruct(scan, replicates=2, seed=1, **QUICK).replicates[0], result.replicates[0])


@pytest.mark.parametrize("n_workers", [2, 4], ids=["whole replicates", "their frames"])
def test_an_executor_gives_the_same_replicates(job, n_workers):
    scan, result = job
    with ThreadPoolExecutor(n_workers) as executor:
        assert_array_equal(pb.reconstruct(scan, replicates=3, executor=executor, **QUICK).replicates, result.replicates)


# After so few updates the composite kernel still blurs, and the check rightly says so.
@pytest.mark.filterwarnings("ignore:the result disagrees with the data")
def test_an_interrupted_run_repeats_no_batch(job, tmp_path, monkeypatch):
    scan, result = job
    run_batch = engine.run_batch
    batches = []
    stop_at = None

    def counting(*arguments):
        if len(batches) == stop_at:
            raise KeyboardInterrupt
        batches.append(1)
        return run_batch(*arguments)

    monkeypatch.setattr(engine, "run_batch", counting)
    options = QUICK | {"replicates": 3, "hold_out": 0.2}
    whole = pb.reconstruct(scan, **options)
    n_batches = len(batches)
    batches.clear()
    stop_at = n_batches - 1
    with pytest.raises(KeyboardInterrupt):
        pb.reconstruct(scan, checkpoint=tmp_path, **options)
    stop_at = None
    resumed = pb.reconstruct(scan, checkpoint=tmp_path, **options)
    assert len(batches) == n_batches and resumed.record["held_out"] == whole.record["held_out"]
    assert_array_equal(resumed.replicates, result.replicates)
    other = pb.reconstruct(scan, checkpoint=tmp_path, **options | {"iterations": 1})
    assert not np.array_equal(other.replicates[0], result.replicates[0])


def test_replicates_add_no_warning():
    scan = scan_from_arrays(archive(), shape=(8, 8, 1))
    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("always")
        result = pb.reconstruct(scan, method="osem", iterations=1, replicates=3)
    assert len(shown) == len(result.record["warnings"]) == 1


@pytest.mark.parametrize(
    ("options", "cause"), [({"replicates": 1}, "at least 2"), ({"replicates": 2.5}, "integer"), ({"hold_out": 20}, "1")]
)
def test_bad_options_are_refused(job, options, cause):
    with pytest.raises(pb.InputError, match=f"{next(iter(options))} is .*{cause}"):
        pb.reconstruct(job[0], **options)


def test_replicates_that_the_disk_cannot_hold_are_refused(job, monkeypatch):
    monkeypatch.setattr(replicating.shutil, "disk_usage", lambda _folder: type("Usage", (), {"free": 1000}))
    with pytest.raises(pb.InputError, match="TMPDIR"):
        pb.reconstruct(job[0], replicates=2)


def test_the_folder_holds_the_replicates_of_its_last_run_and_their_spread(pgdk, tmp_path, monkeypatch):
    monkeypatch.setattr(page, "report_page", lambda *_: "")
    monkeypatch.setattr(replicating, "_VALUES_PER_PIECE", 1000)
    out = tmp_path / "out"
    done = pgdk("reconstruct", write_archive(tmp_path / "scan.npz"), "-o", out, "--method", "osem", "--replicates", 3)
    assert "spread, not bias" in done.out and "the best smoothed OSEM" in done.out
    images = [nib.load(out / f"replicates/replicate-00{number}.nii.gz").get_fdata() for number in range(3)]
    assert_allclose(nib.load(out / "pet_sd.nii.gz").get_fdata(), np.std(images, 0, ddof=1), rtol=1e-5, atol=1e-12)
    assert json.loads((out / "pet.json").read_text())["Replicates"] == 3
    table = np.genfromtxt(out / "held_out.tsv", names=True)
    recorded = yaml.safe_load((out / "run.yaml").read_text())["record"]["held_out"]["frames"]
    assert {name: table[name].tolist() for name in recorded} == recorded
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out", "scan.npz"]

    again = "reconstruct", out / "run.yaml", "-o", out, "--overwrite"
    assert pgdk(*again, "--replicates", 2).code == 0
    assert len(list((out / "replicates").iterdir())) == 2
    assert_array_equal(nib.load(out / "replicates/replicate-001.nii.gz").get_fdata(), images[1])
    assert pgdk(*again, "--replicates", 0, "--hold-out", 0).code == 0
    left = {path.name for path in out.iterdir()}
    assert left == {"pet.nii.gz", "pet.json", "osem.nii.gz", "osem.json", "report.html", "run.yaml"}


def test_the_example_of_the_docs():
    found = run_examples("uncertainty.md")
    assert 0 < found["error"][-1] < 0.1 * found["curve"][-1]
