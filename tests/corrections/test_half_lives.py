import pytest
from hypothesis import given
from hypothesis import strategies as st

import pgdk_bridge as pb
from pgdk_bridge.core.nuclides import HALF_LIVES, choose_half_life, nuclide_name
from pgdk_bridge.core.units import unit_name

SPELLINGS = {
    "F18": ["F18", "f-18", "18F", "[18F]", "18-F", "^18^Fluorine", "Fluorine-18", "F^18^", "¹⁸F", " F 18 "],
    "C11": ["^11^Carbon", "11C", "carbon 11", "[11C]PK11195", "C-11 raclopride", "C^11^[^11^Carbon]"],
    "Ga68": ["68Ga-PSMA-11", "Gallium (Ga-68)"],
    "Mn52": ["52Mn", "^52^Manganese"],
    "Tc94m": ["Tc-94m", "94mTc", "^94m^Technetium"],
    None: ["Unknown", "", "FDG", "n/a", "raclopride11", "C-111A1", "F18 and C11", 18, None],
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings_of_nuclides(name):
    assert [nuclide_name(text) for text in SPELLINGS[name]] == [name] * len(SPELLINGS[name])


def test_spellings_of_units():
    same = ["BQML", "Bq/cc", "bq/ml", "Bq / mL", "Becquerels/milliliter", "Bq/cm^3", "Bq.ml-1", "Bq/cm3"]
    assert {unit_name(text) for text in same} == {"Bq/mL"}
    others = {"KBQ/ML": "kBq/mL", "nCi/cc": "nCi/mL", "MBq/cc": "MBq/mL", "CNTS": "counts", "GML": "g/mL"}
    assert {text: unit_name(text) for text in others} == others
    assert [unit_name(text) for text in ("mbq/ml", "Bq/L", "SUV")] == ["mbq/ml", "Bq/L", "SUV"]


@given(st.text("FfCcBbQqmMlL018^-[]/ ¹K\u212a\u0130", max_size=10))
def test_names_are_final(text):
    assert unit_name(unit_name(text)) == unit_name(text)
    assert nuclide_name(nuclide_name(text)) == nuclide_name(text)


def test_the_option_then_the_file_then_the_nuclide():
    assert choose_half_life(given=6588, stated=6586, nuclide="F18") == 6588
    assert choose_half_life(stated=6586, nuclide="F18") == 6586
    assert choose_half_life(stated=0, nuclide="18F") == 6586.2
    assert choose_half_life(nuclide="Unknown") is None
    for name, seconds in HALF_LIVES.items():
        assert choose_half_life(given=seconds) == choose_half_life(stated=seconds, nuclide=name) == seconds


@pytest.mark.parametrize("file", [{"stated": 6586.2}, {"nuclide": "F-18"}])
def test_a_contradiction_names_both(file):
    with pytest.warns(pb.InputWarning, match=r"1223.4 s \(C11\).*6586.2 s \(F18\)"):
        assert choose_half_life(given=1223.4, **file) == 1223.4


def test_a_file_that_contradicts_itself():
    with pytest.warns(pb.InputWarning, match=r"6586.2 s \(F18\).*1223.4 s \(C11\)"):
        assert choose_half_life(stated=6586.2, nuclide="C11") == 6586.2


@pytest.mark.parametrize(
    "known",
    [{"given": minutes} for minutes in (109.77, 110, 20.4, 20, 68, 9.97, 2.04)]
    + [{"given": 20.39, "nuclide": "F18"}, {"given": 184.8, "nuclide": "Ti45"}, {"given": 50, "stated": 3000}]
    + [{"stated": 109.77}, {"stated": 20, "nuclide": "C11"}],
)
def test_minutes_are_refused(known):
    with pytest.raises(pb.InputError, match="is the half-life in minutes"):
        choose_half_life(**known)
