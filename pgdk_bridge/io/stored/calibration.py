"""The file with the factor that turns this package's reconstructions into Bq/mL, and what it is valid for."""

import json
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from ...core.errors import InputError, warn
from ...core.files import about, check_version, staged
from ..text import read_json
from . import migrations

FORMAT_VERSION = 2
# For files that name their nuclide and no branching fraction. Ge68 emits those of its daughter.
_POSITRONS_PER_DECAY = {
    **{"C11": 0.998, "N13": 0.998, "O15": 0.999, "F18": 0.967, "Na22": 0.903, "Cu64": 0.175},
    **{"Ga68": 0.889, "Ge68": 0.889, "Rb82": 0.954, "Zr89": 0.227, "I124": 0.227},
}


def write_calibration(path: Path, factor: float, setup: dict[str, Any], record: dict[str, Any]) -> None:
    """Save a factor with the `setup` that it is valid for, and the `record` of how it was found."""
    content = {"format_version": FORMAT_VERSION, "factor": factor, "setup": setup, "record": record}
    with staged(path.parent) as stage:
        (stage / path.name).write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")


def calibration_factor(
    given: Any, setup: dict[str, Any], corrections: dict[str, str], former_names: Iterable[str] = ()
) -> float | None:
    """Bq/mL per unit of a scan's image, from a file of `pgdk calibrate` that must hold for it, or a number, or None.

    `setup` has the scan's "scanner", "normalisation", "energy_window" (keV), "radionuclide" and "branching_fraction".
    `corrections` says how its "Attenuation", "Scatter" and "DeadTime" are corrected, or "none". `former_names` are what
    earlier releases called its normalisation.
    """
    if given is None:
        return None
    if not _names_a_file(given):
        return _positive("calibration", float(given) if isinstance(given, str) else given)
    content = read_json(given)
    with about(given):
        version = content.get("format_version", 1)
        check_version(version, FORMAT_VERSION)
        cylinder = content.get("setup")
        if "factor" not in content or not isinstance(cylinder, dict):
            raise InputError("this is not a file from `pgdk calibrate`: it lacks factor or setup")
        cylinder = migrations.calibration_setup(cylinder, version, setup["normalisation"], former_names)
        _compare_setups(cylinder, setup)
        _compare_corrections(_corrections_of(content), corrections)
        factor = _positive("factor", content["factor"]) * _branching_ratio(given, cylinder, setup)
    windows = cylinder.get("energy_window"), setup["energy_window"]
    if _windows_differ(*windows):
        warn(f"{given}: the cylinder had the energy window {windows[0]} keV, but this scan has {windows[1]}")
    return factor


def left_uncorrected(given: Any) -> set[str]:
    """The corrections, such as "Scatter", that the cylinder of a calibration lacked. A bare factor names none."""
    stated = _corrections_of(read_json(given)) if _names_a_file(given) else {}
    return {name for name, how in stated.items() if how == "none"}


def _names_a_file(given: Any) -> bool:
    if isinstance(given, str):
        with suppress(ValueError):
            given = float(given)
    return isinstance(given, str | Path)


def _corrections_of(content: dict[str, Any]) -> dict[str, Any]:
    record = content.get("record")
    corrections = record.get("corrections") if isinstance(record, dict) else None
    return corrections if isinstance(corrections, dict) else {}


def _compare_setups(cylinder: dict[str, Any], scan: dict[str, Any]) -> None:
    if cylinder.get("scanner") != scan["scanner"]:
        raise InputError(
            f"the cylinder was scanned on another scanner ({str(cylinder.get('scanner'))[:100]}) than this scan "
            f"({scan['scanner']}), so the factor does not hold; run `pgdk calibrate` on a cylinder of this scanner"
        )
    if cylinder.get("normalisation") != scan["normalisation"]:
        windows = cylinder.get("energy_window"), scan["energy_window"]
        if _windows_differ(*windows):
            raise InputError(
                f"the cylinder had the energy window {windows[0]} keV and this scan has {windows[1]}, with another "
                "normalisation, so the factor does not hold; run `pgdk calibrate` with the same window"
            )
        raise InputError(
            f"the cylinder was reconstructed with another normalisation ({cylinder.get('normalisation')}) than this "
            f"scan ({scan['normalisation']}), so the factor does not hold; run `pgdk calibrate` with the same one"
        )


def _branching_ratio(path: str | Path, cylinder: dict[str, Any], scan: dict[str, Any]) -> float:
    """The positrons per decay of the cylinder's isotope, over those of the scan's."""
    if cylinder.get("branching_fraction") and scan["branching_fraction"]:
        return _positive("branching_fraction", cylinder["branching_fraction"]) / scan["branching_fraction"]
    if cylinder.get("radionuclide") == scan["radionuclide"]:
        return 1.0
    of_cylinder, of_scan = (
        setup.get("branching_fraction") or _POSITRONS_PER_DECAY.get(str(setup.get("radionuclide")))
        for setup in (cylinder, scan)
    )
    if of_cylinder and of_scan:
        return _positive("branching_fraction", of_cylinder) / of_scan
    warn(
        f"{path}: the isotopes may differ, and a file lacks its branching fraction, so they are taken "
        "to emit as many positrons; state it with --assume branching_fraction=F"
    )
    return 1.0


def _windows_differ(of_cylinder: Any, of_scan: list[float | None]) -> bool:
    both_are_known = isinstance(of_cylinder, list) and all(of_cylinder + of_scan)
    return both_are_known and of_cylinder != of_scan


def _compare_corrections(of_cylinder: dict[str, Any], of_scan: dict[str, str]) -> None:
    left_out = {name for name, how in of_cylinder.items() if how == "none"}
    if "Attenuation" in left_out and of_scan["Attenuation"] != "none":
        raise InputError(
            "the cylinder was not corrected for attenuation, but this scan is, so the factor would make it too high; "
            "run `pgdk calibrate` with --attenuation"
        )
    if of_cylinder and ("Scatter" in left_out) != (of_scan["Scatter"] == "none"):
        warn("only one of the cylinder and this scan is corrected for scatter, so the Bq/mL are off by its share")
    if "DeadTime" in left_out and of_scan["DeadTime"] != "none":
        warn(
            "this scan is corrected for dead time and the cylinder was not, so the Bq/mL are too high by the "
            "cylinder's loss; run `pgdk calibrate` again"
        )


def _positive(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not 1e-20 < value < 1e20:
        raise InputError(f"{name} must be a positive number, found {str(value)[:40]!r}")
    return float(value)
