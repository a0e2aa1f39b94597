"""The nuclides of PET, however they are spelled, and the choice of a half-life."""

import re
from itertools import pairwise
from math import inf, isclose

from .errors import InputError, warn
from .units import DAY, HOUR, MINUTE

# In seconds, under PET-BIDS's names. They agree with ICRP 107 to 0.3%, but for later values of Sc44 and Rb82.
HALF_LIVES = {
    "C10": 19.3,
    "C11": 1223.4,
    "N13": 597.9,
    "O14": 70.6,
    "O15": 122.24,
    "F18": 6586.2,
    "Na22": 950.4 * DAY,
    "K38": 7.64 * MINUTE,
    "Sc43": 3.891 * HOUR,
    "Sc44": 4.04 * HOUR,
    "Ti45": 184.8 * MINUTE,
    "Mn52": 5.591 * DAY,
    "Co55": 17.53 * HOUR,
    "Cu60": 23.7 * MINUTE,
    "Cu61": 3.34 * HOUR,
    "Cu62": 9.67 * MINUTE,
    "Cu64": 12.701 * HOUR,
    "Ga66": 9.49 * HOUR,
    "Ga68": 67.71 * MINUTE,
    "Ge68": 270.95 * DAY,
    "Br76": 16.2 * HOUR,
    "Rb82": 75.45,
    "Y86": 14.74 * HOUR,
    "Y90": 64.05 * HOUR,
    "Zr89": 78.41 * HOUR,
    "Tc94m": 52.0 * MINUTE,
    "I124": 4.176 * DAY,
}
_SYMBOLS = {
    "carbon": "C",
    "nitrogen": "N",
    "oxygen": "O",
    "fluorine": "F",
    "flourine": "F",
    "fluor": "F",
    "fluoride": "F",
    "sodium": "Na",
    "potassium": "K",
    "scandium": "Sc",
    "titanium": "Ti",
    "manganese": "Mn",
    "cobalt": "Co",
    "copper": "Cu",
    "gallium": "Ga",
    "germanium": "Ge",
    "bromine": "Br",
    "rubidium": "Rb",
    "yttrium": "Y",
    "zirconium": "Zr",
    "technetium": "Tc",
    "iodine": "I",
}
_SECONDS_IN = {"minutes": MINUTE, "hours": HOUR, "days": DAY}
# The unit in which people remember the half-lives of the common nuclides.
_REMEMBERED_IN = dict.fromkeys(["C11", "N13", "O15", "F18", "Ga68", "Rb82"], "minutes")
_REMEMBERED_IN |= {"Cu64": "hours", "Zr89": "hours", "I124": "days"}
# Published and rounded half-lives of one nuclide differ by this share.
_SAME = 0.021
# Software does not round as people do, so a value in a file must be closer to be taken for a slip.
_SAME_IN_FILE = 0.003
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹", "0123456789")
_MASS = "[1-9][0-9]{0,2}m?"
_ELEMENT = "[a-z]{1,12}"
_SPELLINGS = (
    re.compile(f"(?P<element>{_ELEMENT})(?P<mass>{_MASS})"),
    re.compile(f"(?P<mass>{_MASS}?)(?P<element>{_ELEMENT})"),
    re.compile(f"(?P<mass>{_MASS})(?P<element>{_ELEMENT})"),
)


def nuclide_name(text: object) -> str | None:
    """PET-BIDS's name, such as F18, for F-18, 18F, Fluorine-18, ^18^Fluorine or [18F]FDG. None for other text."""
    if not isinstance(text, str):
        return None
    lower = text.translate(_SUPERSCRIPTS).lower()
    if whole := _spelled(re.sub(r"[\s^_()\[\]\u2010-\u2015-]", "", lower)):
        return whole
    # The nuclide may stand beside its tracer, or twice, as in Philips's F^18^[^18^Fluorine].
    words = re.findall(r"[a-z]+|[0-9]+", lower)
    named = {_spelled(first + second) for first, second in pairwise(words)} & HALF_LIVES.keys()
    return named.pop() if len(named) == 1 else None


def _spelled(plain: str) -> str | None:
    """The name for an element and a mass in either order, in lower case and without punctuation."""
    for spelling in _SPELLINGS:
        if found := spelling.fullmatch(plain):
            symbol = _SYMBOLS.get(found["element"], found["element"].capitalize())
            if len(symbol) <= 2:
                return symbol + found["mass"]
    return None


def same_half_life(first: float, second: float) -> bool:
    """Whether two half-lives can be those of one nuclide."""
    return isclose(first, second, rel_tol=_SAME)


def choose_half_life(
    *, given: float | None = None, stated: float | None = None, nuclide: str | None = None
) -> float | None:
    """In seconds: the `given` --half-life, or else the file's, or else its nuclide's; None if nothing gives it.

    A contradiction draws a warning, and a value that is plainly in minutes, hours or days is refused. Scanners state 0
    for a half-life that they do not know.
    """
    name = nuclide_name(nuclide)
    of_nuclide = HALF_LIVES.get(name or "")
    if given is not None:
        _check_given(given, stated or of_nuclide, of_nuclide)
        if stated and not same_half_life(given, stated):
            warn(f"--half-life is {_named(given)}, but the file states {_named(stated)}; the option is used")
        elif of_nuclide and not same_half_life(given, of_nuclide):
            warn(f"--half-life is {_named(given)}, but the file's nuclide has {_named(of_nuclide)}; the option is used")
        return given
    if not stated:
        return of_nuclide
    if not 0 < stated < inf:
        raise InputError(f"the half-life in the file must be a positive number of seconds, found {stated:g}")
    if slip := (_in_other_unit(stated, of_nuclide) if of_nuclide else _remembered_half_life(stated, _SAME_IN_FILE)):
        raise InputError(f"the half-life in the file must be in seconds, but {slip}")
    if of_nuclide and not same_half_life(stated, of_nuclide):
        warn(
            f"the file states a half-life of {_named(stated)}, but its nuclide has {_named(of_nuclide)}; "
            "the stated half-life is used"
        )
    return stated


def _check_given(given: float, of_file: float | None, of_nuclide: float | None) -> None:
    if not 0 < given < inf:
        raise InputError(f"--half-life must be a positive number of seconds, found {given:g}")
    slip = _in_other_unit(given, of_nuclide) or _in_other_unit(given, of_file) or _remembered_half_life(given, _SAME)
    if slip:
        raise InputError(f"--half-life is in seconds, but {slip}")


def _in_other_unit(value: float, half_life: float | None) -> str | None:
    """Words for a `value` that is `half_life` in a larger unit than seconds."""
    for unit, seconds in _SECONDS_IN.items():
        if half_life and same_half_life(value * seconds, half_life):
            return f"{value:g} is the half-life in {unit}; it should be {_named(half_life)}"
    return None


def _remembered_half_life(value: float, tolerance: float) -> str | None:
    """Words for a `value` that is no nuclide's half-life in seconds, but a common one's in its everyday unit."""
    if nuclide_with(value):
        return None
    for name, unit in _REMEMBERED_IN.items():
        if isclose(value * _SECONDS_IN[unit], HALF_LIVES[name], rel_tol=tolerance):
            return _in_other_unit(value, HALF_LIVES[name])
    return None


def nuclide_with(half_life: float) -> str | None:
    """The nuclide that has this half-life in seconds, if there is one."""
    nearest = min(HALF_LIVES, key=lambda name: abs(HALF_LIVES[name] - half_life))
    return nearest if same_half_life(HALF_LIVES[nearest], half_life) else None


def _named(half_life: float) -> str:
    name = nuclide_with(half_life)
    return f"{half_life:g} s ({name})" if name else f"{half_life:g} s"
