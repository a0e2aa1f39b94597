"""Getting libparallelproj from conda-forge, without conda. This is the only code that downloads anything."""

import asyncio
import shutil
from pathlib import Path

from .c_library import data_prefix, libraries_in
from .interface import Unavailable

_TIME_LIMIT_S = 120


def install_library(*, channel: str = "conda-forge") -> Path:
    """Put the CPU build in the user's data folder, and return the library's path."""
    prefix = data_prefix()
    # Conda packages find each other by relative paths, so the finished prefix can be moved into place.
    partial = prefix.with_name(prefix.name + ".partial")
    shutil.rmtree(partial, ignore_errors=True)
    try:
        asyncio.run(asyncio.wait_for(_install(channel, partial), _TIME_LIMIT_S))
        if not any(libraries_in(partial)):
            raise Unavailable(f"the package from {channel} holds no library that this release knows")
        shutil.rmtree(prefix, ignore_errors=True)
        partial.rename(prefix)
    except TimeoutError:
        raise Unavailable(f"{channel} did not answer within {_TIME_LIMIT_S} s") from None
    finally:
        shutil.rmtree(partial, ignore_errors=True)
    return next(libraries_in(prefix))


async def _install(channel: str, prefix: Path) -> None:
    try:
        import rattler
    except ImportError:
        raise Unavailable("the download needs py-rattler: pip install py-rattler (the extra `setup`)") from None
    try:
        machine = rattler.VirtualPackage.detect()
        records = await rattler.solve([channel], ["libparallelproj >=1.10,<3 cpu*"], virtual_packages=machine)
        await rattler.install(records, prefix, show_progress=False)
    except Exception as error:  # rattler's errors share no base class
        reason = " ".join(str(error).split())
        raise Unavailable(f"{channel} cannot be reached, or has no build for this machine ({reason})") from None
