"""Units of time, of activity and of its concentration."""

import re

MINUTE = 60.0
HOUR = 3600.0
DAY = 86400.0
# The seconds in each unit of time, by its spellings in lower case.
SECONDS_PER = (
    {"usec": 1e-6}
    | dict.fromkeys(["ms", "msec", "millisecond", "milliseconds"], 1e-3)
    | dict.fromkeys(["s", "sec", "secs", "second", "seconds"], 1.0)
    | dict.fromkeys(["min", "mins", "minute", "minutes"], MINUTE)
    | dict.fromkeys(["h", "hr", "hour", "hours"], HOUR)
)
_BQ_PER = {"Bq": 1.0, "Ci": 3.7e10}
_PREFIXES = {"": 1, "k": 1e3, "M": 1e6, "G": 1e9, "m": 1e-3, "u": 1e-6, "n": 1e-9}
_PREFIX_SPELLINGS = {"kilo": "k", "mega": "M", "milli": "m", "micro": "u", "nano": "n", "k": "k", "n": "n"}
_PREFIX_SPELLINGS |= dict.fromkeys(["u", "\u00b5", "\u03bc"], "u")
_ACTIVITY = r"(?P<prefix>kilo|mega|milli|micro|nano|.?)(?P<activity>bq|becquerels?|ci|curies?)"
_PER_ML = r"(?:(?:/|per|_)(?:ml|cc|ccm|cm\^?3|cm³|millilit(?:er|re)s?)|[.*·]?(?:ml\^?-1|cm\^?-3))"
# DICOM's codes for Units (0054,1001), and UCUM's for enhanced PET.
_CODES = {
    **dict.fromkeys(["bqml", "bqcc"], "Bq/mL"),
    **dict.fromkeys(["gml", "g/ml", "g/cc"], "g/mL"),
    **dict.fromkeys(["cm2ml", "cm2/ml"], "cm2/mL"),
    **dict.fromkeys(["cnts", "{counts}", "counts", "count", "cts", "ecatcounts"], "counts"),
    **dict.fromkeys(["cps", "{counts}/s", "counts/s", "counts/sec", "counts/second", "ecatcounts/sec"], "counts/s"),
    **dict.fromkeys(["propcnts", "{propcounts}"], "proportional to counts"),
    **dict.fromkeys(["propcps", "{propcounts}/s"], "proportional to counts/s"),
    "1cm": "1/cm",
}
# The units of values that grow with the length of a frame.
COUNT_UNITS = ("counts", "proportional to counts")
_SUV = re.compile(r"(?:g/ml|cm2/ml)?\{?suv(?P<type>[a-z0-9]*)\}?(?:g/ml|cm2/ml)?")


def unit_name(text: str) -> str:
    """Our spelling of a unit: Bq/mL for BQML, Bq/cc or becquerels/milliliter, kBq/mL for KBQ/ML, counts for CNTS.

    No value needs converting, since the unit stays the same. Text that is not known is returned as it is.
    """
    if activity := _activity(text, _PER_ML):
        return f"{activity}/mL"
    if "{" in text and (kind := suv_type(text)):
        return suv_unit(kind)
    return _CODES.get("".join(text.split()).lower(), text)


def suv_type(unit: str) -> str | None:
    """DICOM's SUV Type in lower case, such as "bw" for g/mL or "lbm" for g/ml{SUVlbm}. None if the unit is no SUV."""
    plain = re.sub(r"[\s()_]", "", unit).lower()
    found = _SUV.fullmatch(plain)
    return (found["type"] or "bw") if found else {"g/mL": "bw", "cm2/mL": "bsa"}.get(_CODES.get(plain, ""))


def suv_unit(kind: str) -> str:
    """The unit of an SUV of this type, which `suv_type` reads back."""
    return {"bw": "g/mL", "bsa": "cm2/mL"}.get(kind, f"g/mL{{SUV{kind}}}")


def becquerels(unit: str, *, followed_by: str = "") -> float | None:
    """The size in Bq of a unit of activity, such as MBq or mCi. None for any other text."""
    activity = _activity(unit, followed_by)
    return None if activity is None else _PREFIXES[activity[:-2]] * _BQ_PER[activity[-2:]]


def bq_per_ml(unit: str) -> float | None:
    """The size in Bq/mL of a unit of concentration, such as kBq/cc or Bq/L. None for any other text."""
    per_litre = becquerels(unit, followed_by="/l")
    return per_litre / 1000 if per_litre else becquerels(unit, followed_by=_PER_ML)


def _activity(text: str, followed_by: str) -> str | None:
    """The symbol, such as kBq, if the text is a unit of activity and then the pattern `followed_by`."""
    found = re.fullmatch(_ACTIVITY + followed_by, "".join(text.split()), re.IGNORECASE)
    if not found:
        return None
    prefix = _PREFIX_SPELLINGS.get(found["prefix"].lower(), found["prefix"])
    symbol = prefix + ("Bq" if found["activity"].lower().startswith("b") else "Ci")
    is_slip_of_case = symbol in ("mBq", "MCi")
    return symbol if prefix in _PREFIXES and not is_slip_of_case else None
