"""Scores on scans that were made apart from this package, by a scorer that is not part of it."""

import json
import subprocess
import sys

import pytest

AS_THE_PAPER = "--psf", 1.5, "--subsets", 10, "--iterations", 30


@pytest.fixture
def score(shared, pgdk, tmp_path):
    def run(scan, *flags):
        done = pgdk("reconstruct", shared / f"data/scans/{scan}.npz", "-o", tmp_path, "--overwrite", *flags)
        assert done.code == 0, done.err
        command = (
            sys.executable,
            shared / "tools/score.py",
            "mmr" if "mmr" in scan else "mouse",
            tmp_path / "pet.nii.gz",
        )
        return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)

    return run


@pytest.mark.parametrize("counts", ["25M", "300M"])
def test_itepgdk_beats_pgdk_which_beats_osem(score, counts):
    ours, pgdk, osem = (score(f"mouse2d_{counts}", *AS_THE_PAPER, "--method", m) for m in ("itepgdk", "pgdk", "osem"))
    assert all(ours[key] < pgdk[key] < osem[key] for key in ("early_db", "late_db", "body_early_db"))
    assert ours["early_db"] <= -12 and ours["late_db"] <= -15 and ours["body_early_db"] <= 4.5
    assert ours["contrast"] >= 0.74


def test_the_default(score):
    ours = score("mouse2d_25M", "--psf", 1.5)
    assert ours["early_db"] <= -14.3 and ours["late_db"] <= -15.3 and ours["body_early_db"] <= 0
    assert ours["contrast"] >= 0.75


def test_a_real_head(score):
    ours = score("mmr_half_a", "--psf", 4.5, "--subsets", 7, "--iterations", 6)
    assert ours["deviance"] <= 0.4005 and ours["curve_cv"] <= 0.03
