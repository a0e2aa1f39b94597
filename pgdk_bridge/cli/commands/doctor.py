"""`pgdk doctor`."""

import platform
from importlib import metadata, util
from typing import Any

import typer

from ...core.version import VERSION

_LIBRARIES = ("numpy", "scipy", "numba")
_OPTIONAL = {
    "torch": "pip install torch",
    "cupy": "conda install cupy, for a GPU",
    "pytomography": "pip install pytomography",
    "stir": "conda install stir",
    "distributed": "pip install distributed",
}


def command() -> None:
    """Show which projector is in use and why the others are not, try it out, and list the optional packages.

    Exits with 1 if the projector in use gives a wrong answer.

    Example: pgdk doctor
    """
    import numba

    from ...operators import providers
    from ...operators.providers.interface import Unavailable

    typer.echo(f"pgdk-bridge {VERSION}, Python {platform.python_version()}, {platform.platform(terse=True)}")
    typer.echo(", ".join(f"{name} {metadata.version(name)}" for name in _LIBRARIES))
    typer.echo(f"{platform.machine()}, {numba.config.NUMBA_NUM_THREADS} thread(s)\n\nProjectors, best first")
    for name, found in providers.survey().items():
        where = f" at {found.path}" if hasattr(found, "path") else ""
        typer.echo(f"  {name:17}{f'no: {found}' if isinstance(found, Unavailable) else found.description + where}")
    provider = providers.best_provider()
    passed = _projects_correctly(provider)
    typer.echo(f"In use: {provider.name}. Its test projection is {'right' if passed else 'WRONG'}.\n\nOptional")
    for name, cure in _OPTIONAL.items():
        typer.echo(f"  {name:17}{_version(name) or f'no: {cure}'}")
    if not passed:
        raise typer.Exit(1)


def _version(name: str) -> str | None:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return "installed" if util.find_spec(name) else None


def _projects_correctly(provider: Any) -> bool:
    """A line through the middle of one voxel of 2 mm has the weight 2 there, and none elsewhere."""
    import numpy as np

    from ...operators.providers.interface import Lines

    start, end, origin, size = np.array([[-20, 0, 0], [20, 0, 0], [-4, -4, -4], [2, 2, 2]], np.float32)
    lines, image = Lines(start[None], end[None], (5, 5, 5), origin, size), np.zeros((5, 5, 5), np.float32)
    image[2, 2, 2] = 3
    forward, back = provider.forward(lines, image), provider.back(lines, np.ones(1, np.float32))
    return bool(np.allclose(forward, 6) and np.allclose(back[2], image[2] * 2 / 3))
