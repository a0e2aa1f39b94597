"""Titles of blood and dead-time tables are understood whole, or not at all."""

import numpy as np
import pytest

import pgdk_bridge as pb
from pgdk_bridge.fitting.tables.blood import read_recording
from pgdk_bridge.fitting.tables.blood_titles import Meaning, Quantity, meaning_of
from pgdk_bridge.io.tables.dead_time import read_dead_time

UNIT = "kBq/mL"
MEANINGS = {
    Meaning(Quantity.WHOLE_BLOOD, UNIT): "whole-blood[kBq/mL]|WB_kBq_mL|Arterial blood sample (kBq/mL)",
    Meaning(Quantity.PLASMA, UNIT): "blood plasma [kBq/mL]|plasma.kBq.mL.|total plasma, no metabolite correction kBq/mL"
    "|Plasma (non-metabolite-corrected) [kBq/mL]|plasma uncorrected for metabolites [kBq/mL]",
    Meaning(Quantity.PLASMA, is_decay_corrected=False): "plasma without decay correction|plasmaNotDecayCorrected"
    "|plasma (decay uncorrected)|notdecaycorrectedplasma",
    Meaning(Quantity.PLASMA, UNIT, is_decay_corrected=True): "plasma [kBq/mL, decay corrected]"
    "|plasma, decay corrected, not metabolite corrected [kBq/mL]",
    Meaning(Quantity.PARENT_IN_PLASMA, UNIT): "parent in plasma [kBq/mL]|unmetabolized plasma activity [kBq/mL]",
    Meaning(Quantity.PARENT_IN_PLASMA, is_decay_corrected=True): "plasma corrected for decay and metabolites",
    Meaning(Quantity.PARENT_FRACTION): "parent-fraction[1/1]|PPF|parent/total|fraction of intact tracer"
    "|non-metabolised fraction|metabolite_parent_fraction|PlasmaParentFraction",
    Meaning(Quantity.PARENT_FRACTION, is_percent=True): "% parent in plasma|Percent Unchanged|parent_pct|PF (%)",
    Meaning(Quantity.PARENT_FRACTION, is_converse=True): "metabolite fraction|fraction metabolized",
    Meaning(Quantity.PARENT_FRACTION, is_converse=True, is_percent=True): "plasma metabolites [%]",
    Meaning(Quantity.PLASMA_TO_BLOOD): "plasma:blood|plasma to whole blood ratio|Cp/Cb|plasma_blood_ratio|P/WB",
    Meaning(Quantity.PLASMA_TO_BLOOD, is_converse=True): "BPR|whole blood / plasma|ratio of blood to plasma",
    Meaning(Quantity.OTHER): "plasma free fraction|plasma glucose [mg/dL]|plasma SD [kBq/mL]|Sample No.|Hct (%)",
}


@pytest.mark.parametrize(
    ("title", "meaning"), [(title, meaning) for meaning, titles in MEANINGS.items() for title in titles.split("|")]
)
def test_titles_of_blood(title, meaning):
    assert meaning_of(title) == meaning


@pytest.mark.parametrize(
    "title",
    [
        "1 - parent fraction",
        "corrected plasma [kBq/mL]",
        "plasma not decay and metabolite corrected",
        "plasma metabolites (decay corrected) [kBq/mL]",
        "plasma [kBq/mL] x 1000",
        "plasma [%]",
        "parent in plasma",
        "parent in whole blood [kBq/mL]",
        "parent fraction [kBq/mL]",
        "parent/metabolite ratio",
        "metabolite 1 [%]",
        "blood_plasma",
        "red blood cells [kBq/mL]",
        "protein-free plasma [kBq/mL]",
        "not parent [%]",
    ],
)
def test_a_part_of_a_title_means_nothing(title):
    with pytest.raises(pb.InputError, match="is not understood"):
        meaning_of(title)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [("100%|80 %|n/a|5%", [1, 0.8, 0.05]), ("1|0.4|0.01|0", [1, 0.4, 0.01, 0]), ("1|0.6|0|0", [1, 0.6])],
)
def test_cells_of_a_parent_fraction(tmp_path, cells, expected):
    rows = "".join(f"{time},9,{cell}\n" for time, cell in enumerate(cells.split("|")))
    (tmp_path / "blood.csv").write_text(f"time[min],plasma,parent\n{rows}")
    assert read_recording(tmp_path / "blood.csv").columns[Quantity.PARENT_FRACTION].values == pytest.approx(expected)


def dead_time(tmp_path, titles, first, second):
    (tmp_path / "dead.csv").write_text(f"time[s],{titles}\n0,{first}\n60,{second}\n")
    return read_dead_time(tmp_path / "dead.csv").factors


@pytest.mark.parametrize(
    "columns",
    [
        ("DeadTimeCorrectionFactor", 1.25, 1.01),
        ("dead time [%]", 20, 0.99),
        ("Percent deadtime", 20, 0.99),
        ("dead time", "20%", "0.99%"),
        ("count loss fraction", 0.2, 0.0099),
        ("live_fraction", 0.8, 0.9901),
        ("Live time (%)", 80, 99.01),
        ("frame,loss [%],factor", "1,20,1.25", "2,0.99,1.01"),
    ],
)
def test_each_way_to_state_dead_time(tmp_path, columns):
    np.testing.assert_allclose(dead_time(tmp_path, *columns), [1.25, 1.01], rtol=1e-4)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (("dead time", 9.1, 8), "'dead time' is not understood"),
        (("correction [%]", 10, 8), "is not understood"),
        (("decay factor", 1.1, 1.2), "unknown word 'decay'"),
        (("dead time [us]", 3, 3), "unknown word 'us'"),
        (("dead time fraction", 9.1, 8), "between 0 and 1,"),
        (("factor,dead time [%]", "1.1,20", "1.1,20"), "disagree"),
    ],
)
def test_dead_time_that_may_mean_several_things(tmp_path, columns, message):
    with pytest.raises(pb.InputError, match=message):
        dead_time(tmp_path, *columns)


def test_percent_in_a_row_of_units(tmp_path):
    (tmp_path / "dead.csv").write_text("time,dead time\ns,%\n0,20\n60,50\n")
    assert read_dead_time(tmp_path / "dead.csv").factors.tolist() == [1.25, 2]


def test_an_unused_column_of_a_dead_time_table_is_named(tmp_path):
    with pytest.warns(pb.InputWarning, match="not used: 'singles'"):
        assert dead_time(tmp_path, "singles,factor", "9e5,1.2", "2e5,1.1").tolist() == [1.2, 1.1]
