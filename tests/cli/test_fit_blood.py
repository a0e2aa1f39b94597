"""Blood files as the input of `pgdk fit`."""

import json
from pathlib import Path

import numpy as np
import pytest
from fit_inputs import image, regions, table
from kinetic_truth import FAST_FRAMES, SLOW_FRAMES, bolus, flow_curve, frame_means

from pgdk_bridge.fitting.tables.blood import Quantity, read_recording
from pgdk_bridge.io.image import write_nifti

pytestmark = pytest.mark.usefixtures("fit_folder")
AUTOSAMPLER = "sub-01_recording-autosampler_blood.tsv"
MANUAL = "sub-01_recording-manual_blood.tsv"
MANUAL_TIMES = np.array([60, 120, 240, 420, 600, 900, 1200, 1500, 1800, 2400, 3000, 3600, 4200, 4800, 5400.0])
DENSE_TIMES = np.r_[0:300, MANUAL_TIMES[3:]]
TISSUE = frame_means(SLOW_FRAMES, lambda t: 0.4 * np.exp(-0.1 * t / 60), step=0.1)  # VT is 4
FLOW = [flow_curve(0.6, 0.3, 0.2, 5, 1.5)] * 3


def parent_fraction(times):
    return 0.2 + 0.8 * np.exp(-times / 1500)


def plasma(times):
    """The tissue sees `bolus`, which is the parent in plasma."""
    return bolus(times) / parent_fraction(times)


def whole_blood(times):
    return plasma(times) / ratio(times)


def logan(pgdk, blood, *flags):
    table("tacs.tsv", "start[s]\tend[Bq/mL]\tbrain", SLOW_FRAMES.start, SLOW_FRAMES.end, TISSUE)
    return pgdk(
        "fit", "logan", "tacs.tsv", "--blood", blood, "--t-star", 1200, "--decay-corrected", "-o", "out", *flags
    )


def write_recordings():
    """One inherited sidecar gives the units of both."""
    times = np.arange(300.0)
    table(AUTOSAMPLER, "time\twhole_blood_radioactivity", times, whole_blood(times) / 1000)
    titles = "time\tplasma_radioactivity\twhole_blood_radioactivity\tmetabolite_parent_fraction"
    times = MANUAL_TIMES
    table(MANUAL, titles, times, plasma(times) / 37, whole_blood(times) / 1000, parent_fraction(times))
    units = {"whole_blood_radioactivity": {"Units": "kBq/ml"}, "plasma_radioactivity": {"Units": "nCi/cc"}}
    Path("sub-01_blood.json").write_text(json.dumps(units))


def test_two_recordings_give_the_parent_in_plasma(pgdk, fit_folder):
    write_recordings()
    done = logan(pgdk, f"{MANUAL},{AUTOSAMPLER}")
    assert done.err == ""
    assert regions("vt") == pytest.approx({"brain": 4}, rel=0.015)
    used = json.loads((fit_folder / "out/fit.json").read_text())["input"]
    assert f"Input: {used}" in done.out
    assert f"whole blood ({AUTOSAMPLER} and {MANUAL}), scaled by its ratio to plasma" in used
    assert f"times the parent fraction ({MANUAL})" in used


@pytest.mark.parametrize("given", [MANUAL, AUTOSAMPLER])
def test_one_recording_is_completed_by_the_scans_other(pgdk, given):
    write_recordings()
    done = logan(pgdk, given)
    assert done.err == ""
    assert f"{AUTOSAMPLER} and {MANUAL}" in done.out
    assert regions("vt") == pytest.approx({"brain": 4}, rel=0.015)


def test_manual_samples_alone_miss_the_bolus(pgdk):
    write_recordings()
    Path(AUTOSAMPLER).unlink()
    done = logan(pgdk, MANUAL)
    assert "miss the bolus" in done.err
    assert "low" not in done.err.replace("follow", "")  # nothing of flow


def test_a_recording_that_is_enough_is_used_alone(pgdk):
    write_recordings()
    titles = "time\tplasma_radioactivity\tmetabolite_parent_fraction"
    table(MANUAL, titles, DENSE_TIMES, plasma(DENSE_TIMES) / 37, parent_fraction(DENSE_TIMES))
    assert f"Not needed: {AUTOSAMPLER}" in logan(pgdk, MANUAL).out


@pytest.mark.parametrize(
    ("titles", "columns", "said"),
    [
        ("PLASMA [Bq/mL]\tParent [%]", (plasma, lambda t: 100 * parent_fraction(t)), "times the parent fraction"),
        ("Plasma [Bq/mL]\tParentFraction\tAIF [Bq/mL]", (plasma, parent_fraction, bolus), "metabolite-corrected"),
        ("plasma[Bq/cc]\tparent[Bq/cc]", (plasma, bolus), "metabolite-corrected"),
        ("arterial [Bq/mL]", (bolus,), "taken as plasma; no parent fraction"),
        ("AIF [Bq/mL]", (bolus,), "taken as plasma"),
        ("blood [Bq/mL]", (bolus,), "in place of plasma"),
    ],
)
def test_other_tables_of_blood(pgdk, titles, columns, said):
    padded = [np.r_[column(DENSE_TIMES), 0, 0] for column in columns]
    table("blood.tsv", f"TIME [min]\t{titles}", np.r_[DENSE_TIMES / 60, 0, 0], *padded)
    done = logan(pgdk, "blood.tsv")
    assert said in done.out
    assert ("whole blood stands in" in done.err) == titles.startswith("blood")
    assert regions("vt") == pytest.approx({"brain": 4}, rel=0.015)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time[s],plasma[Bq/mL],parent_fraction\n0,0,100\n9,5,80\n", "if it is in percent"),
        ("time[s],parent_fraction\n0,1\n9,0.5\n", "has only the parent fraction"),
        ("time[s],plasma[cps]\n0,0\n9,5\n", "cannot convert cps to Bq/mL"),
        ("time[s],plasma\n0,0\n9,5\n", "the result depends on it; give --blood-units"),
        ("time[s],plasma[Bq/mL]\n0,0\n9,5\n7,3\n", "must increase, but 7 s follows 9 s"),
        ("time[s],arterial plasma,venous plasma\n0,0,0\n9,5,4\n", "several columns may hold plasma"),
    ],
)
def test_refusals(pgdk, text, message):
    Path("blood.csv").write_text(text)
    done = logan(pgdk, "blood.csv")
    assert done.code == 2
    assert "error: blood.csv: " in done.err
    assert message in done.err


def ratio(times):
    return 1.3 + times / 10_000


def decayed(curve):
    return lambda times: curve(times) * 0.5 ** (times / 1223.4)


def logan_of(pgdk, columns, *flags, heading=""):
    table(
        "blood.tsv",
        heading + "\t".join(["time[s]", *columns]),
        DENSE_TIMES,
        *(f(DENSE_TIMES) for f in columns.values()),
    )
    return logan(pgdk, "blood.tsv", "--half-life", 1223.4, *flags)


PLASMA = {"plasma [Bq/mL]": plasma}
FRACTION = {"parent fraction": parent_fraction}
BLOOD = {"whole blood [Bq/mL]": whole_blood}
IS_MEASURED = np.isin(DENSE_TIMES, MANUAL_TIMES[:-2])
WORDINGS = {
    "percent": PLASMA | {"parent compound [%]": lambda t: 100 * parent_fraction(t)},
    "metabolites": PLASMA | {"metabolite fraction": lambda t: 1 - parent_fraction(t)},
    "metabolites in percent": PLASMA | {"% metabolites": lambda t: 100 - 100 * parent_fraction(t)},
    "negation": {"plasma not metabolite corrected [Bq/mL]": plasma} | FRACTION,
    "decay": {"plasma not decay corrected [Bq/mL]": decayed(plasma)} | FRACTION,
    "ratio": BLOOD | {"plasma/blood ratio": ratio} | FRACTION,
    "inverse ratio": BLOOD | {"blood-to-plasma": lambda t: 1 / ratio(t)} | FRACTION,
    "0 for a fraction": PLASMA | {"parent fraction": lambda t: parent_fraction(t) * IS_MEASURED},
    "0 for metabolites": PLASMA | {"metabolite fraction": lambda t: (1 - parent_fraction(t)) * IS_MEASURED},
    "0 for a ratio": BLOOD | {"PBR": lambda t: ratio(t) * IS_MEASURED} | FRACTION,
    "0 for plasma": BLOOD | {"plasma [Bq/mL]": lambda t: plasma(t) * IS_MEASURED} | FRACTION,
}


@pytest.mark.parametrize("wording", WORDINGS)
def test_each_wording_gives_the_same_vt(pgdk, wording):
    done = logan_of(pgdk, WORDINGS[wording])
    assert done.err == ""
    assert "Not used" not in done.out
    assert ("0 is read as not measured" in done.out) == wording.startswith("0")
    assert regions("vt") == pytest.approx({"brain": 4}, rel=0.02)


def test_columns_that_are_not_needed_are_named(pgdk):
    done = logan_of(pgdk, PLASMA | FRACTION | BLOOD | {"pH": np.ones_like})
    assert "Not used of blood.tsv: 'whole blood [Bq/mL]', 'pH'" in done.out
    assert "taken to be corrected for decay" in done.out
    assert regions("vt") == pytest.approx({"brain": 4}, rel=0.015)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (PLASMA | {"Mutteranteil": parent_fraction}, "'Mutteranteil' is not understood"),
        (PLASMA | {"polar fraction": parent_fraction}, "only some of the metabolites"),
        (BLOOD | FRACTION | {"ratio": ratio}, "'ratio' is not understood"),
        (BLOOD | {"input [Bq/mL]": bolus}, "says neither blood nor plasma"),
        ({"AIF [Bq/mL]": bolus} | FRACTION, "may or may not include"),
        ({"urine [Bq/mL]": bolus}, "unknown word 'urine'"),
        (PLASMA | {"parent [%]": parent_fraction}, "looks like a fraction"),
        ({"plasma NDC [Bq/mL]": plasma, "parent [Bq/mL]": bolus}, "not clear whether 'parent [Bq/mL]' is corrected"),
    ],
)
def test_a_column_that_may_matter_is_never_dropped(pgdk, columns, message):
    done = logan_of(pgdk, columns)
    assert done.code == 2
    assert message in done.err


@pytest.mark.parametrize(
    ("heading", "flags"),
    [
        ("", ["--blood-not-decay-corrected"]),
        ("# Samples are not corrected for decay\n", []),
        ("# Decay has yet to be corrected\n", ["--blood-not-decay-corrected"]),
    ],
)
def test_blood_that_is_not_corrected_for_decay(pgdk, heading, flags):
    columns = {"plasma [Bq/mL]": decayed(bolus)}
    if heading and flags:
        assert "give --blood-decay-corrected or" in logan_of(pgdk, columns, heading=heading).err
    assert "are corrected here" in logan_of(pgdk, columns, *flags, heading=heading).out
    assert regions("vt") == pytest.approx({"brain": 4}, rel=0.015)


def test_samples_over_intervals_keep_the_meaning_of_their_titles(pgdk):
    start = DENSE_TIMES[:-1]
    titles = "start[s]\tend[s]\tplasma not decay corrected [Bq/mL]"
    table("blood.tsv", titles, np.r_[start, 5399], np.r_[start + 1, 5400], decayed(bolus)(np.r_[start, 5399] + 0.5))
    logan(pgdk, "blood.tsv", "--half-life", 1223.4)
    assert regions("vt") == pytest.approx({"brain": 4}, rel=0.015)


def test_a_flag_must_not_contradict_the_titles(pgdk):
    assert "the flag says otherwise" in logan_of(pgdk, WORDINGS["decay"], "--blood-decay-corrected").err


@pytest.mark.parametrize(("curve", "flags"), [(decayed(bolus), []), (bolus, ["--blood-decay-corrected"])])
def test_stirs_plasma_data(pgdk, curve, flags):
    values = curve(DENSE_TIMES)
    np.savetxt("plasma.if", np.c_[DENSE_TIMES, values, 0.7 * values], header=str(len(values)), comments="")
    done = logan(pgdk, "plasma.if", "--half-life", 1223.4, "--blood-units", "Bq/mL", *flags)
    assert ("as in STIR" in done.out) == (not flags)
    assert regions("vt") == pytest.approx({"brain": 4}, rel=0.015)


def test_flow_needs_whole_blood_or_the_ratio_to_it(pgdk):
    write_nifti("pet.nii", image(FLOW, FAST_FRAMES))
    times = np.arange(0, 200, 0.5)
    arguments = "fit", "aath", "pet.nii", "--atlas", "atlas.nii", "--blood", "blood.tsv", "-o", "out"
    table("blood.tsv", "time[s]\tplasma[Bq/mL]", times, 1.25 * bolus(times))
    assert "needs a column of whole blood" in pgdk(*arguments).err
    table("blood.tsv", "time[s]\tplasma[Bq/mL]\tBPR", times, 1.25 * bolus(times), np.full(len(times), 0.8))
    pgdk(*arguments)
    assert regions("flow")["2"] == pytest.approx(0.6, rel=0.02)


def test_flow_from_a_recording_with_an_inherited_sidecar(pgdk):
    write_nifti("pet.nii", image(FLOW, FAST_FRAMES))
    times = np.arange(0, 200, 0.5)
    table(AUTOSAMPLER, "TIME\tWHOLE_BLOOD_RADIOACTIVITY", times, bolus(times) / 1000)
    Path("sub-01_blood.json").write_text('{"whole_blood_radioactivity": {"Units": "KBQ/ML"}}')
    done = pgdk("fit", "aath", "pet.nii", "--atlas", "atlas.nii", "--blood", AUTOSAMPLER, "-o", "out")
    assert done.err == ""
    assert regions("flow")["2"] == pytest.approx(0.6, rel=0.02)


@pytest.mark.parametrize("step", [10, 30])
def test_samples_too_sparse_for_flow(pgdk, step):
    write_nifti("pet.nii", image(FLOW, FAST_FRAMES))
    times = np.arange(0, 200, step)
    table("blood.tsv", "time\twhole_blood_radioactivity", times, bolus(times))
    arguments = "--atlas", "atlas.nii", "--blood", "blood.tsv", "--blood-units", "Bq/mL", "-o", "out"
    done = pgdk("fit", "aath", "pet.nii", *arguments)
    assert "blood.tsv: the blood samples miss the bolus" in done.err
    assert "widen" not in done.err


def test_published_recordings(shared):
    folder = shared / "data/kinetics/bids"
    pig = read_recording(next(folder.glob("pet001/*manual_blood.tsv"))).columns
    assert {quantity: samples.values[1] for quantity, samples in pig.items()} == {
        Quantity.PLASMA: 43.31,
        Quantity.WHOLE_BLOOD: 33.79,
        Quantity.PARENT_FRACTION: 0.5749,
    }
    human = read_recording(next(folder.glob("pet003/*manual_blood.tsv"))).columns
    assert human[Quantity.PARENT_FRACTION].times.tolist() == [120, 720, 1200, 3000, 4800, 6000]
    assert human[Quantity.PLASMA].unit == "Bq/ml"
