"""The report of a result, and its failed checks, which travel with the image to the fit."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..core.acquisition import Acquisition
from ..core.errors import warn

_MOTION_CHECK = "Motion:"
_KEYS_OF_KERNEL = ("TemporalComponents", "Replicates", "ReconMethodParameter")


def write_report(path: Path, result: Any, study: Mapping[str, Any]) -> dict[str, Any]:
    """Write the report of a `Result` or a `Denoised`, and return its sidecar with the checks that failed.

    `study` holds the settings and the versions. No fault in here may cost the image, which can have taken hours.
    """
    failed = ["Report: the checks could not be run."]
    try:
        from ..report import page  # Matplotlib is slow to import
        from ..report.findings import failed_checks
        from ..report.run import Run

        run = Run(result)
        failed = failed_checks(run)
        html = page.report_page(run, study)
    except Exception as error:
        warn(f"the result is saved without {path.name}, which could not be made: {error!r}")
    else:
        path.write_text(html, encoding="utf-8", errors="replace")
    known = Acquisition.from_bids(result.sidecar)
    # The input's failures still hold, but for motion that has now been corrected.
    of_input = [check for check in known.failed_checks if result.motion is None or not check.startswith(_MOTION_CHECK)]
    return replace(known, failed_checks=tuple(dict.fromkeys([*of_input, *failed]))).to_bids(result.sidecar)


def sidecar_without_kernel(of_result: Mapping[str, Any], before: Acquisition) -> dict[str, Any]:
    """The sidecar of the realigned noisy frames: the result's, with the history that they had `before` the kernel."""
    known = Acquisition.from_bids(of_result)
    failed = [each for each in known.failed_checks if each in before.failed_checks or each.startswith(_MOTION_CHECK)]
    history = {name: getattr(before, name) for name in ("recon_method", "denoising", "temporal_denoising")}
    sidecar = replace(known, failed_checks=tuple(failed), anatomical_guide=before.anatomical_guide, **history)
    return {key: value for key, value in sidecar.to_bids(of_result).items() if not key.startswith(_KEYS_OF_KERNEL)}
