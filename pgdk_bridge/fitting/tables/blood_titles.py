"""What the title of a blood file's column says: the quantity, its scale, and whether it is corrected for decay."""

import re
from dataclasses import dataclass
from enum import Enum

from ...core.errors import InputError
from ...io.tables.table import simplified
from ...io.tables.titles import Vocabulary


class Quantity(Enum):
    """What a column of a blood file measures. The value is its name in messages."""

    WHOLE_BLOOD = "whole blood"
    PLASMA = "plasma"
    PARENT_IN_PLASMA = "metabolite-corrected plasma"
    UNSPECIFIED = "activity"
    PARENT_FRACTION = "parent fraction"
    PLASMA_TO_BLOOD = "plasma-to-blood ratio"
    SOME_METABOLITES = "fraction of some metabolites"
    OTHER = "something that no model reads"

    @property
    def is_activity(self) -> bool:
        return self in (Quantity.WHOLE_BLOOD, Quantity.PLASMA, Quantity.PARENT_IN_PLASMA, Quantity.UNSPECIFIED)


@dataclass(frozen=True)
class Meaning:
    """A column's `quantity`, and the `unit` of an activity.

    A column that `is_converse` holds 1 - parent fraction, or blood / plasma. None is "not stated".
    """

    quantity: Quantity
    unit: str | None = None
    is_percent: bool = False
    is_converse: bool = False
    is_decay_corrected: bool | None = None
    is_aif: bool = False


_VOCABULARY = Vocabulary(
    {
        "": "arterial, art, artery, venous, arterialised, arterialized, total, tracer, radiotracer, ligand, "
        "radioligand, compound, manual, autosampler, continuous, discrete, curve, tac, data, is, are, all, hplc, "
        "sample, samples",
        "activity": "activity, activities, radioactivity, act, concentration, conc, ca, input, input function, idif, "
        "aorta, carotid, left ventricle, lv",
        "aif": "aif, arterial input function",
        "blood": "blood, whole blood, wb, cb, cbl, cwb, b",
        "plasma": "plasma, cp, cpl, p",
        "parent": "parent, intact, unchanged, unmetabolised, unmetabolized, authentic",
        "parent fraction": "pf, ppf",
        "parent over plasma": "parent / total, parent to total",
        "metabolite": "metabolite, metabolites, metab, met, metabolised, metabolized, radiometabolites",
        "some": "polar, lipophilic, nonpolar, hydrophilic",
        "over": "/, :, to, over",
        "ratio": "ratio",
        "blood over plasma": "bpr",
        "plasma over blood": "pbr, pob",
        "decay": "decay, radioactive decay, physical decay",
        "effect": "dispersion, disp, delay, background",
        "corrected": "corrected, corr, correction",
        "not corrected": "uncorrected, uncorr",
        "decay corrected": "dc",
        "not decay corrected": "ndc",
        "for": "for",
        "and": "and, &, +",
        "other": "hematocrit, haematocrit, hct, glucose, free fraction, fp, recovery, weight, weights, mass, volume",
        "counter": "tube, vial, sample no, tube no, vial no, pet no",
        "error": "sd, std, stdev, se, sem, unc, uncertainty, error, cv",
        "measure": "g, mg, kg, ml, ul, dl, l, mmol, mm",
    }
)
_EFFECT = "(?:decay|metabolite|effect)"
# "not A and B corrected" may deny one or both, so only a single effect can be denied.
_CORRECTION = re.compile(
    rf"(?:not corrected for {_EFFECT}|not {_EFFECT} corrected|{_EFFECT} not corrected"
    rf"|(?P<done>corrected for {_EFFECT}(?: and {_EFFECT})*|{_EFFECT}(?: and {_EFFECT})* corrected)) (?:and )?"
)
# The terms that are left beside corrections and "activity", for each activity.
_ACTIVITIES = {
    r"blood ": Quantity.WHOLE_BLOOD,
    r"(blood )?plasma (aif )?|aif plasma ": Quantity.PLASMA,
    r"(plasma |aif )?parent (plasma |aif )?|aif ": Quantity.PARENT_IN_PLASMA,
    r"": Quantity.UNSPECIFIED,
}
# The terms that are left beside "percent", for each pure number, and whether they name its converse.
_NUMBERS = {
    r"(metabolite |plasma )?(parent fraction|fraction parent) (plasma )?|parent (over plasma )?(ratio )?": (
        Quantity.PARENT_FRACTION,
        False,
    ),
    r"(plasma )?(metabolite fraction|fraction metabolite) (plasma )?": (Quantity.PARENT_FRACTION, True),
    r"(ratio )?plasma over blood (ratio )?|plasma blood ratio |ratio plasma blood ": (Quantity.PLASMA_TO_BLOOD, False),
    r"(ratio )?blood over plasma (ratio )?|blood plasma ratio |ratio blood plasma ": (Quantity.PLASMA_TO_BLOOD, True),
    r"(metabolite |fraction )*some (metabolite |fraction )*": (Quantity.SOME_METABOLITES, False),
}
_UNREAD = re.compile(r"(blood |plasma )?(other |counter )+(plasma |blood |fraction |percent |measure |over )*")
_COUNTERS = ("sample", "no", "n")


def meaning_of(title: str, unit: str | None = None) -> Meaning:
    """The meaning of a title, with the `unit` that is stated elsewhere. An InputError says why it has none."""
    read = _VOCABULARY.read(title)
    if simplified(title) in _COUNTERS:
        return Meaning(Quantity.OTHER)
    if not read.unknown:
        terms = f"{read.terms} ".lstrip()
        if "corrected" not in terms:
            terms = terms.replace("not metabolite ", "parent ")
        if "error" in terms or (_UNREAD.fullmatch(terms) and not read.unit):
            return Meaning(Quantity.OTHER)
        of_unit = _VOCABULARY.read(unit or "")
        if of_unit.terms in ("percent", "fraction", "ratio", "") and not (of_unit.unknown or of_unit.unit):
            terms, unit = terms + "percent " * (of_unit.terms == "percent"), None
        meaning = _activity(terms, read.unit) if read.unit else _either(terms, unit)
        if meaning:
            return meaning
    raise InputError(f"the title {title!r} is not understood: {read.problem}")


def is_more_than_a_curve(title: str) -> bool:
    """Whether a title names a fraction, a ratio or uncorrected decay, which only a blood file's reader heeds."""
    try:
        meaning = meaning_of(title)
    except InputError:
        return False
    is_pure_number = meaning.quantity in (Quantity.PARENT_FRACTION, Quantity.PLASMA_TO_BLOOD)
    return is_pure_number or meaning.is_decay_corrected is False


def decay_state(note: str) -> bool | None:
    """Whether a line such as "Blood data are not decay corrected" says that they are. None if that is not clear."""
    read = _VOCABULARY.read(note)
    rest, corrected = _corrections(f"{read.terms} ")
    is_clear = not read.unknown and set(rest.split()) <= {"blood", "plasma", "activity", "and"}
    return corrected.get("decay") if is_clear else None


def _either(terms: str, unit: str | None) -> Meaning | None:
    """For a title without a unit of activity. A unit from elsewhere may be one for all columns, or "arbitrary"."""
    is_activity = "activity" in terms or bool(unit and _VOCABULARY.read(unit).unit)
    if terms == "parent " and is_activity:
        return _activity(terms, unit)
    # Without a unit, "parent in plasma" may be a fraction, and "blood plasma" a ratio.
    is_ambiguous = terms in ("parent plasma ", "plasma parent ", "blood plasma ") and not is_activity
    return None if is_ambiguous else _pure_number(terms) or _activity(terms, unit)


def _pure_number(terms: str) -> Meaning | None:
    is_percent = "percent" in terms
    readings = [terms.replace("percent ", "")]
    if is_percent:  # "metabolites [%]" and "% parent in plasma" are fractions
        readings.append(re.sub("(parent|metabolite) ", r"\1 fraction ", readings[0]))
    for pattern, (quantity, is_converse) in _NUMBERS.items():
        if any(re.fullmatch(pattern, reading) for reading in readings):
            return Meaning(quantity, is_percent=is_percent, is_converse=is_converse)
    return None


def _activity(terms: str, unit: str | None) -> Meaning | None:
    rest, corrected = _corrections(terms)
    rest = rest.replace("activity ", "")
    quantity = next((quantity for pattern, quantity in _ACTIVITIES.items() if re.fullmatch(pattern, rest)), None)
    if corrected.get("metabolite") is True:
        quantity = Quantity.PARENT_IN_PLASMA if quantity not in (None, Quantity.WHOLE_BLOOD) else None
    elif corrected.get("metabolite") is False and quantity is Quantity.PARENT_IN_PLASMA:
        quantity = Quantity.PLASMA if rest == "aif " else None
    if quantity is None:
        return None
    is_aif = rest == "aif " and "metabolite" not in corrected
    return Meaning(quantity, unit, is_decay_corrected=corrected.get("decay"), is_aif=is_aif)


def _corrections(terms: str) -> tuple[str, dict[str, bool]]:
    """The terms without phrases such as "not decay corrected", and whether each effect that they name is corrected."""
    corrected: dict[str, bool] = {}
    for found in _CORRECTION.finditer(terms):
        corrected |= dict.fromkeys(re.findall(_EFFECT, found[0]), bool(found["done"]))
    return _CORRECTION.sub("", terms), corrected
