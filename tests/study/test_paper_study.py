"""A tiny run of the paper's study."""

import csv
import shutil
import sys
from dataclasses import asdict, replace

import numpy as np
import pytest
from matplotlib.image import imread
from scipy.ndimage import gaussian_filter
from scipy.sparse import csr_array

import pgdk_bridge as pb
from pgdk_bridge.core.fingerprint import fingerprint
from pgdk_bridge.recon.recipe import choose_recipe
from pgdk_bridge.recon.run import run_recipe
from pgdk_bridge.study import jobs, plan, realisation, rivals, run
from pgdk_bridge.study.claims import judge_claims
from pgdk_bridge.study.parts import Parts
from pgdk_bridge.study.plan import HIGH_NOISE, LOW_NOISE, PAPER_METHODS, Plan
from pgdk_bridge.study.realisation import Realisation
from pgdk_bridge.study.table import ScoreTable

pytestmark = pytest.mark.xdist_group("paper_study")
SHORT = {"iterations": 2, "neighbours": 8, "rounds": 5, "reference_updates": 3}
TINY = Plan(realisations=2, sweep_realisations=2, size=32, training_steps=2, **SHORT)


@pytest.fixture(scope="module")
def few_settings():
    """The rivals choose from every seventh of their settings."""
    with pytest.MonkeyPatch.context() as patch:
        for rival in rivals.HYPR, rivals.LOW_RANK:
            patch.setitem(rivals.RIVALS, rival, rivals.RIVALS[rival][::7])
        yield


@pytest.fixture(scope="module")
def study(tmp_path_factory, few_settings):
    """The folder and the tables. The default is cut short too, once it is seen to be asked for as it stands."""
    pytest.importorskip("torch")

    def short_default(scan, recipe, self_check):
        assert recipe == choose_recipe(scan, {"psf": 1.5})
        return run_recipe(scan, recipe.replacing(iterations=1, neighbours=8, rounds=1), self_check=self_check)

    folder = tmp_path_factory.mktemp("study")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(realisation, "run_recipe", short_default)
        return folder, run.run_study(folder, TINY, threads=1)


@pytest.fixture
def interrupted(study, tmp_path, monkeypatch):
    """A folder with the parts but no results. `--quick` is the tiny plan, and draws nothing."""
    shutil.copytree(Parts(study[0], TINY).folder, Parts(tmp_path, TINY).folder)
    monkeypatch.setattr(plan, "QUICK", TINY)
    monkeypatch.setattr(run, "FIGURES", ())
    monkeypatch.setattr(run, "_figures", lambda *_: ())
    return tmp_path


def read_tsv(path):
    with path.open(newline="") as file:
        return ScoreTable(csv.DictReader(file, delimiter="\t"))


def test_the_full_plan_is_the_paper_preset():
    scan = Realisation(TINY, LOW_NOISE, 0).scan
    preset = choose_recipe(scan, {"preset": "paper"}).as_dict()
    assert {name: getattr(plan.FULL, name) for name in SHORT} == {name: preset[name] for name in SHORT}
    assert preset["subsets"] == plan.SUBSETS and plan.FULL.stops == [50, 100, 150, 200, 250, 300]


def test_every_table_and_figure_is_written(study):
    folder = study[0]
    assert {path.name for path in folder.iterdir() if path.is_file()} == set(run.FILES)
    assert all(imread(path).std() > 0.05 for path in folder.glob("*.png"))
    errors = read_tsv(folder / "mse.tsv")
    others = ["Smoothed OSEM", "HYPR-LR", "Low rank", "Plain filter", "MP-PCA", "Default"]
    assert errors.distinct("method") == [*PAPER_METHODS, *others] and len(errors) == (5 + len(others)) * 2 * 2 * 6
    changes = read_tsv(folder / "changes.tsv")
    assert changes.distinct("method") == ["OSEM", *others]
    assert (changes.where(method="OSEM").column("shown_percent").astype(float) > 20).all()
    assert "not tested" not in read_tsv(folder / "claims.tsv").distinct("verdict")


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("OSEM", {"method": "osem", "iterations": 2}),
        ("Kernel", {"method": "kernel", "iterations": 2, "neighbours": 8}),
        ("DeepKernel", {"method": "deepkernel", "iterations": 2, "neighbours": 8}),
        ("PGDK", {"method": "pgdk", "iterations": 2, "neighbours": 8}),
        ("itePGDK", SHORT),
        ("itePGDK-L-2", SHORT | {"rounds": 2}),
        ("itePGDK-F-8", SHORT | {"group_size": 8}),
        ("itePGDK-KEM-updates-0", SHORT | {"reference": "multiply"}),
        ("itePGDK-L-5+5", SHORT | {"reference": "mixed", "rounds": 10}),
    ],
)
@pytest.mark.filterwarnings("ignore:the result disagrees")  # the self-check sees the bias of the paper's Kernel
def test_images_are_those_that_reconstruct_gives(study, monkeypatch, name, options):
    monkeypatch.setitem(pb.deep_kernel.__kwdefaults__, "steps", TINY.training_steps)
    image = pb.reconstruct(Realisation(TINY, LOW_NOISE, 1).scan, preset="paper", psf=1.5, **options).image[:, :, 0]
    part, body = Parts(study[0], TINY).read(LOW_NOISE, 1, name), TINY.phantom.activity.any(-1)
    np.testing.assert_allclose(part["path"][-1][body], image[body][:, TINY.followed], rtol=2e-3, atol=1e-5)
    if "final" in part:
        np.testing.assert_allclose(part["final"][body], image[body][:, TINY.scored], rtol=2e-3, atol=1e-5)


def test_tables_hold_what_their_titles_say(study):
    folder, phantom = study[0], TINY.phantom
    scans = [Realisation(TINY, HIGH_NOISE, index).scan for index in range(2)]
    assert scans[0].frame_counts.sum() == pytest.approx(25e6, rel=1e-3)
    assert not np.array_equal(scans[0].frame_counts, scans[1].frame_counts)
    half, whole = (
        np.stack([pb.reconstruct(s, method="osem", psf=1.5, subsets=10, iterations=n).image[:, :, 0] for s in scans])
        for n in (1, 2)
    )

    def cell(table, column, method="OSEM", **where):
        return float(read_tsv(folder / f"{table}.tsv").one(column, counts="25000000", method=method, **where))

    def liver_db(images):
        found, truth = images[:, liver, 1:12], phantom.activity[liver, 1:12]
        return 10 * np.log10((((found - truth) ** 2).sum(1) / (truth**2).sum(0)).mean())

    liver = phantom.organs["liver"]
    assert cell("mse", "mse_db", frame_s="10", organ="liver") == pytest.approx(liver_db(whole), abs=0.01)
    sigma = cell("summary", "smoothing_fwhm_mm", "Smoothed OSEM", frame_s="10") / 2.355 / 0.776
    smoothed = liver_db(gaussian_filter(whole, (0, sigma, sigma, 0)))
    assert cell("mse", "mse_db", "Smoothed OSEM", frame_s="10", organ="liver") == pytest.approx(smoothed, abs=0.1)

    setting = rivals.Setting(
        cell("summary", "smoothing_fwhm_mm", "Low rank", frame_s="10"),
        rank=int(cell("summary", "rank", "Low rank", frame_s="10")),
    )
    low_rank = np.zeros_like(whole)
    low_rank[:, TINY.body] = rivals.Rivals(whole, phantom.frames.duration, TINY.body).curves(setting)
    assert cell("mse", "mse_db", "Low rank", frame_s="10", organ="liver") == pytest.approx(liver_db(low_rank), abs=0.01)

    # The product of two independent errors has the squared bias as its mean.
    errors = whole[:, liver, 1:12] - phantom.activity[liver, 1:12]
    bias = np.sqrt(np.mean((errors[0] * errors[1]).sum(0) / (phantom.activity[liver, 1:12] ** 2).sum(0)))
    assert cell("mse", "bias_percent", frame_s="10", organ="liver") == pytest.approx(100 * bias, rel=0.01)

    (first, second), truth = half[:, liver, 2], phantom.activity[liver, 2]
    where = {"frame_s": "10", "organ": "liver", "updates": "10"}
    for column, difference in ("squared_bias", (first + second) / 2 - truth), ("variance", (first - second) / 2):
        assert cell("bias_variance", column, **where) == pytest.approx(difference @ difference / (truth @ truth), 0.01)

    grey, white = (whole[:, phantom.tissues[name], -1].mean(1) for name in ("grey matter", "white matter"))
    assert cell("contrast_noise", "contrast", updates="20") == pytest.approx(np.mean(grey / white), rel=1e-3)
    spread = np.sqrt(np.mean((whole[0] - whole[1])[TINY.background, -1] ** 2) / 2)
    percent = 100 * spread / phantom.activity[TINY.background, -1].mean()
    assert cell("contrast_noise", "background_sd_percent", updates="20") == pytest.approx(percent, rel=0.01)


def test_attention_facts_of_a_known_kernel():
    """Each voxel gives 3/4 to itself, and 1/4 to the voxel 2 along."""
    matrix = 0.75 * np.eye(32 * 32) + 0.25 * np.eye(32 * 32, k=2)
    facts = realisation.attention(pb.Kernel(csr_array(matrix), (32, 32)), TINY)
    grey = TINY.phantom.tissues["grey matter"]
    stays = (grey[:, :-2] & grey[:, 2:]).sum() / grey.sum()
    np.testing.assert_allclose(facts["attention_facts"][0], [0.75 + 0.25 * stays, 0.25 * 2 * 0.776, 2 / 3], rtol=1e-5)


@pytest.mark.parametrize(
    ("lost", "verdict"), [([], "reproduced"), (["heart"], "partly"), (["brain", "heart", "liver"], "not reproduced")]
)
def test_verdicts_follow_the_numbers(study, lost, verdict):
    errors = ScoreTable(
        row | {"mse_db": 99 if row["organ"] in lost else -99} if row["method"] == "itePGDK" else row
        for row in study[1]["mse"]
    )
    claims = judge_claims(TINY, study[1] | {"mse": errors})
    (row,) = claims.where(claim="25M, 10 s: itePGDK has the lowest MSE in every organ")
    assert (row["verdict"], row["held"], row["fails_for"]) == (verdict, 5 - len(lost), "; ".join(lost) or None)


def test_an_interrupted_run_makes_only_what_is_missing_or_damaged(study, interrupted, pgdk):
    parts = Parts(interrupted, TINY).folder
    lost, damaged = parts / "25M-1-PGDK.npz", parts / "300M-0-itePGDK-L-2.npz"
    lost.unlink()
    damaged.write_bytes(damaged.read_bytes()[:100])
    kept = {path: path.stat().st_mtime_ns for path in parts.iterdir() if path != damaged}
    done = pgdk("study", "--quick", "-o", interrupted, "--threads", 2)
    assert done.code == 0 and "Smoothed OSEM" in done.out and "2 simulated scan(s)" in done.err
    assert kept == {path: path.stat().st_mtime_ns for path in kept}
    for table, column in ("mse.tsv", "mse_db"), ("parameters.tsv", "squared_bias"):
        again, first = (read_tsv(folder / table).column(column).astype(float) for folder in (interrupted, study[0]))
        np.testing.assert_allclose(again, first, rtol=1e-3, atol=1e-4)

    refused = pgdk("study", "--quick", "-o", interrupted)
    assert refused.code == 2 and "--overwrite" in refused.err


def test_parts_serve_more_realisations_but_no_other_settings(study):
    def missing(**changed):
        other = replace(TINY, **changed)
        return {job.index for job in jobs.missing_jobs(other, Parts(study[0], other), PAPER_METHODS)}

    assert (missing(), missing(realisations=3), missing(seed=1), missing(size=40)) == (set(), {2}, {0, 1}, {0, 1})


def test_parts_of_release_0_1_0_are_neither_used_nor_lost(interrupted, pgdk):
    settings = {name: value for name, value in asdict(TINY).items() if "realisations" not in name}
    old_folder = interrupted / f"parts-{fingerprint(settings | {'version': '0.1.0', 'format': 1}, [])[:8]}"
    old_folder.mkdir()
    old = old_folder / "25M-0-Default.npz"
    np.savez(old, final=np.zeros((32, 32, 20)), path=np.zeros((1, 32, 32, 2)), format_version=1)
    assert pgdk("study", "--quick", "-o", interrupted).code == 0
    assert not np.load(old)["final"].any()
    assert Parts(interrupted, TINY).read(HIGH_NOISE, 0, "Default")["final"].any()


def test_without_torch_deepkernel_is_left_out_with_a_warning(interrupted, pgdk, monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    done = pgdk("study", "--quick", "-o", interrupted)
    assert done.code == 0 and "pip install torch" in done.err and "DeepKernel" not in done.out
    claims = read_tsv(interrupted / "claims.tsv")
    assert claims.one("verdict", claim="10 s: DeepKernel and PGDK have a similar MSE") == "not tested"


@pytest.mark.parametrize(("flag", "value"), [("realisations", 1), ("seed", -1), ("threads", 0)])
def test_bad_options_are_refused_before_any_work(pgdk, tmp_path, flag, value):
    done = pgdk("study", "-o", tmp_path / "out", f"--{flag}", value)
    assert done.code == 2 and f"{flag} must be" in done.err and not (tmp_path / "out").exists()
