"""The keys that PET-BIDS requires, and the facts that a user adds."""

import re

import pytest

import pgdk_bridge as pb
from pgdk_bridge.io.sidecars.bids import Dataset, read_facts

COMPLETE = (
    "Manufacturer=Siemens,ManufacturersModelName=1080,Units=Bq/mL,TracerName=FDG,TracerRadionuclide=F18,"
    "ModeOfAdministration=bolus,InjectedRadioactivity=18.5,InjectedRadioactivityUnits=MBq,TimeZero=09:30:00,"
    "ScanStart=0,InjectionStart=-12,ImageDecayCorrected=True,ImageDecayCorrectionTime=0,AcquisitionMode=list mode,"
    "AttenuationCorrection=CT,ReconMethodName=FBP,ReconMethodParameterLabels=none,ReconFilterType=none"
)


def completed(tmp_path, more):
    return Dataset(tmp_path, "01", read_facts(f"{COMPLETE},{more}")).completed({})


def test_text_becomes_the_type_that_bids_defines(tmp_path):
    expected = {
        "ManufacturersModelName": "1080",
        "InjectionStart": -12,
        "ImageDecayCorrected": True,
        "ReconMethodParameterLabels": ["none"],
        "InjectedMass": "n/a",
        "TracerMolecularWeight": 181.1,
        "ScatterFraction": [30, 31.5],
        "Cage": "7",
    }
    assert (
        expected.items() <= completed(tmp_path, "TracerMolecularWeight=181.1,ScatterFraction=30, 31.5,Cage=7").items()
    )


def test_each_fact_of_a_plain_scan_is_required(tmp_path):
    facts = read_facts(COMPLETE)
    for key in facts:
        with pytest.raises(pb.InputError, match=rf"does not state: (\w+ \(a number\), )?{key} \("):
            Dataset(tmp_path, "01", {name: value for name, value in facts.items() if name != key}).completed({})


@pytest.mark.parametrize(
    ("fact", "message"),
    [
        ("ModeOfAdministration=bolus-infusion", "InfusionStart (a number)"),
        ("ReconFilterType=Gaussian", "ReconFilterSize (a number"),
        ("ReconMethodParameterLabels=subsets,iterations", "ReconMethodParameterValues (a list, each item a number)"),
        ("InjectedMass=little", 'InjectedMass must be a number or "n/a"'),
        ("InjectionStart=true", "InjectionStart must be a number"),
        ("ImageDecayCorrected=1", "ImageDecayCorrected must be true or false"),
        ("TimeZero=25:00:00", "TimeZero must be hh:mm:ss"),
        ("TracerName=", "TracerName must be text"),
    ],
)
def test_refusals(tmp_path, fact, message):
    with pytest.raises(pb.InputError, match=re.escape(message)):
        completed(tmp_path, fact)
