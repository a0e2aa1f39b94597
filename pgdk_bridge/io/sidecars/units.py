"""Units of activity as scanners and converters spell them."""

import re

# DICOM's codes for Units (0054,1001) and UCUM's for enhanced PET, and other words that are no concentration.
_WORDS = {
    "bqml": "Bq/mL",
    "bqcc": "Bq/mL",
    "gml": "g/mL",
    "g/ml": "g/mL",
    "g/cc": "g/mL",
    "g/ml{suvbw}": "g/mL",
    "cm2ml": "cm2/mL",
    "cnts": "counts",
    "{counts}": "counts",
    "cps": "counts/s",
    "{counts}/s": "counts/s",
    "propcnts": "proportional to counts",
    "propcps": "proportional to counts/s",
    "1cm": "1/cm",
}
_PREFIXES = {"": "", "k": "k", "K": "k", "M": "M", "G": "G", "m": "m", "n": "n", "N": "n"}
_PREFIXES |= dict.fromkeys(["u", "U", "\u00b5", "\u03bc"], "u")
_PREFIX_WORDS = {"kilo": "k", "mega": "M", "milli": "m", "micro": "u", "nano": "n"}
_CONCENTRATION = re.compile(
    r"(?P<prefix>kilo|mega|milli|micro|nano|.?)(?P<activity>bq|becquerels?|ci|curies?)"
    r"(?:(?:/|per|_)(?:ml|cc|ccm|cm\^?3|cm³|millilit(?:er|re)s?)|[.*·]?(?:ml\^?-1|cm\^?-3))",
    re.IGNORECASE,
)


def unit_name(text: str) -> str:
    """Our spelling of a unit: Bq/mL for BQML, Bq/cc or becquerels/milliliter, kBq/mL for KBQ/ML, counts for CNTS.

    No value needs converting, since the unit stays the same. Text that is not known is returned as it is.
    """
    packed = "".join(text.split())
    if packed.lower() in _WORDS:
        return _WORDS[packed.lower()]
    found = _CONCENTRATION.fullmatch(packed)
    if not found:
        return text
    prefix = _PREFIX_WORDS.get(found["prefix"].lower(), _PREFIXES.get(found["prefix"]))
    activity = "Bq" if found["activity"].lower().startswith("b") else "Ci"
    if prefix is None or prefix + activity in ("mBq", "MCi"):  # more likely a slip of case than meant
        return text
    return f"{prefix}{activity}/mL"
