"""A model from another package, in one file, works through the command line like a built-in one."""

import csv
import json
from importlib import import_module
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from matplotlib.figure import Figure

import pgdk_bridge as pb
from pgdk_bridge import plugins
from pgdk_bridge.io.image import DynamicImage, write_nifti

GROUP = "pgdk_bridge.kinetic_models"
WASHOUT = """
    import numpy as np
    from pydantic import Field

    from pgdk_bridge.plugins import InputKind, KineticModel, Map, Options, PreparedFit

    class WashoutOptions(Options):
        fit_from: float = Field(description="Fit the frames that start at this time or later, in seconds.", ge=0)

    def prepare(problem, options):
        late = problem.frames.start >= options.fit_from

        def rate_of(curves):
            logarithms = np.log(np.where(curves > 0, curves, np.nan)[:, late])
            minutes = (problem.frames.mid[late] - problem.frames.mid[late].mean()) / 60
            return -logarithms @ minutes / (minutes @ minutes)

        def fit(curves):
            maps = {"rate": rate_of(curves)}
            if problem.input is not None:
                maps["relative_rate"] = maps["rate"] / rate_of(problem.input.values[None])
            return maps

        return PreparedFit(fit=fit, settings={"late_frames": late.sum()}, remarks=(f"{late.sum()} late frames",))

    MODEL = KineticModel(
        title="Washout",
        help="The rate at which the tracer leaves.",
        options=WashoutOptions,
        input=InputKind.REFERENCE,
        input_is_optional=True,
        maps={"rate": Map("Washout rate", "1/min"), "relative_rate": Map("Rate over the reference's", "1")},
        prepare=prepare,
    )
"""
FRAMES = pb.Frames.parse("20x60")
RATES = {"slow": 0.02, "medium": 0.05, "fast": 0.11}
SAVE_PICTURE = Figure.savefig


def washout_curve(rate):
    """The exact frame means of an exponential. The first five frames are spoiled, so --fit-from matters."""
    means = 1000 * (np.exp(-rate * FRAMES.start / 60) - np.exp(-rate * FRAMES.end / 60)) / rate
    return means * np.where(FRAMES.start < 300, 0.2, 1)


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)  # rendering takes most of a run's time
    columns = [FRAMES.start, FRAMES.end, *map(washout_curve, RATES.values())]
    titles = "\t".join(["frame_start", "frame_end", *RATES])
    np.savetxt("tacs.tsv", np.transpose(columns), header=titles, comments="", delimiter="\t")


def fit_table(pgdk, *flags):
    return pgdk("fit", "washout", "tacs.tsv", "--decay-corrected", "-o", "out", *flags)


def regions(column):
    with Path("out/regions.tsv").open() as file:
        return {row["region"]: float(row[column]) for row in csv.DictReader(file, delimiter="\t")}


def test_on_an_image_without_an_input(pgdk, install_part, monkeypatch):
    monkeypatch.setattr(Figure, "savefig", SAVE_PICTURE)
    install_part(GROUP, "washout", WASHOUT)
    truth = np.linspace(0.01, 0.2, 24).reshape(4, 3, 2)
    data = washout_curve(truth[..., None]).astype(np.float32)
    data[0, 0, 0] = 0
    data[3, 1, 0, -1] = -1
    truth[0, 0, 0] = truth[3, 1, 0] = np.nan
    write_nifti("pet.nii", DynamicImage(data, np.eye(4), FRAMES, {"Units": "Bq/mL", "ImageDecayCorrected": True}))

    done = pgdk("fit", "washout", "pet.nii", "--fit-from", 300, "-o", "out")

    assert (done.code, done.err) == (0, "")
    assert "15 late frames" in done.out
    assert "Of 23 voxels, 1 could not be fitted" in done.out
    np.testing.assert_allclose(nib.load("out/rate.nii.gz").get_fdata(), truth, rtol=1e-4)
    np.testing.assert_array_equal(nib.load("out/flags.nii.gz").get_fdata(), np.isnan(truth))
    sidecar = json.loads(Path("out/rate.json").read_text())
    assert sidecar == {"Description": "Washout rate", "Units": "1/min", "ModelName": "Washout"}
    assert json.loads(Path("out/fit.json").read_text())["late_frames"] == 15
    assert not Path("out/relative_rate.nii.gz").exists()
    assert Path("out/fit.png").stat().st_size > 20_000


def test_on_a_table_with_a_reference(pgdk, install_part):
    install_part(GROUP, "washout", WASHOUT)
    assert fit_table(pgdk, "--fit-from", 300, "--reference", "slow").code == 0
    assert regions("rate") == pytest.approx({"medium": 0.05, "fast": 0.11}, rel=1e-5)
    assert regions("relative_rate") == pytest.approx({"medium": 2.5, "fast": 5.5}, rel=1e-5)
    assert fit_table(pgdk, "--fit-from", 0, "--overwrite").code == 0
    assert regions("rate")["slow"] < 0


@pytest.mark.parametrize(
    ("module", "names"),
    [
        ("core.options", "Options option"),
        ("io.image", "DynamicImage"),
        ("kinetics.model", "FitProblem InputKind KineticModel LinePlot Map PreparedFit"),
        ("operators.providers.interface", "Provider"),
        ("recon.methods.contract", "MethodOptions"),
    ],
)
def test_the_imports_that_0_2_0_showed_to_plug_ins_give_the_same_objects(module, names):
    for name in names.split():
        assert getattr(import_module(f"pgdk_bridge.{module}"), name) is getattr(plugins, name)


def test_a_model_that_takes_no_input_has_no_flag_for_one(pgdk, install_part):
    install_part(GROUP, "washout", WASHOUT.replace("InputKind.REFERENCE", "None"))
    assert "No such option" in fit_table(pgdk, "--fit-from", 300, "--reference", "slow").err
    assert fit_table(pgdk, "--fit-from", 300).code == 0
    assert regions("rate") == pytest.approx(RATES, rel=1e-5)


def test_its_option_has_help_and_is_checked(pgdk, install_part):
    install_part(GROUP, "washout", WASHOUT)
    assert "The rate at which the tracer leaves." in pgdk("fit", "--help").out
    assert "Fit the frames that start" in pgdk("fit", "washout", "--help").out
    assert "--fit-from" not in pgdk("fit", "srtm2", "--help").out
    assert "Missing option '--fit-from'" in fit_table(pgdk).err
    assert "fit_from is '-1.0'" in fit_table(pgdk, "--fit-from", -1).err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("fit_from", "until", "its option 'until' has the name of a flag"),
        ('"relative_rate": Map', '"fit": Map', "cannot have a map called 'fit'"),
        ("MODEL = KineticModel", "MODEL = dict", "is not a KineticModel"),
        ("options=WashoutOptions", "options=None", "must be a subclass of Options"),
        ("InputKind.REFERENCE", '"reference"', "must be an InputKind"),
    ],
)
def test_a_faulty_model_is_left_out_and_the_others_stay(pgdk, install_part, old, new, message):
    install_part(GROUP, "washout", WASHOUT.replace(old, new))
    done = pgdk("fit", "--help")
    assert message in done.err
    assert "aath" in done.out
    assert "washout" not in done.out


@pytest.mark.parametrize(
    ("result", "message"),
    [("{}", "gives no 'rate'"), ('{"rate": rate_of(curves)[:1]}', "gives 'rate' the shape (1,), not (3,)")],
)
def test_a_faulty_result_is_refused(pgdk, install_part, result, message):
    install_part(GROUP, "washout", WASHOUT.replace("return maps", f"return {result}"))
    assert message in fit_table(pgdk, "--fit-from", 300).err
    assert not Path("out").exists()
