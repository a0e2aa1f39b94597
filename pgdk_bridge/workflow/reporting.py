"""The report of a result, and its failed checks, which travel with the image to the fit."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..core.errors import warn

FAILED_CHECKS = "FailedChecks"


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
    sidecar = dict(result.sidecar)
    of_input = sidecar.pop(FAILED_CHECKS, [])
    if result.motion is not None:
        of_input = [check for check in of_input if not str(check).startswith("Motion:")]
    failed = [*of_input, *(check for check in failed if check not in of_input)]
    return sidecar | ({FAILED_CHECKS: failed} if failed else {})
