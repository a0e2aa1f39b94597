"""The `pgdk` command: finds the commands, shows progress and warnings, and words errors."""

import pkgutil
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated, Any

import typer

from ..core.errors import FallbackWarning, InputError, InputWarning
from ..core.staging import NO_ROOM
from ..core.version import VERSION
from . import commands
from .flags import Command
from .progress import notes_of, progress_bars, say


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"pgdk-bridge {VERSION}")
        raise typer.Exit


def _root(
    _version: Annotated[bool, typer.Option("--version", help="Show the version.", callback=_show_version)] = False,
) -> None:
    """Kernel reconstruction of dynamic PET. Times are in seconds and lengths in mm.

    Example: pgdk reconstruct scan.npz --psf 1.5 -o result
    """


def build_app() -> typer.Typer:
    """The application, with one command for each file in `commands`."""
    app = typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    app.callback()(_root)
    for module in pkgutil.iter_modules(commands.__path__):
        source = import_module(f"{commands.__name__}.{module.name}")
        command = source.build_command() if hasattr(source, "build_command") else source.command
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=module.name)
        else:
            app.command(module.name, cls=Command)(command)
    return app


def _show_warning(message: Warning | str, *_where: Any, **_more: Any) -> None:
    say(f"warning: {message}")


def _system_fault(error: OSError | MemoryError) -> str:
    if isinstance(error, OSError) and error.errno in NO_ROOM and error.filename:
        return f"{error.filename}: cannot be written ({error.strerror}); make room, and give the same command again"
    return str(error) or "out of memory"


def main(arguments: Sequence[str] | None = None) -> None:
    """Run `pgdk`, and exit: with 2 after bad input, and with 1 if the system failed."""
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        for category in (InputWarning, FallbackWarning):
            warnings.simplefilter("default", category)
        try:
            with progress_bars(), notes_of("workflow.forecast"), notes_of("io.sidecars.harmless"):
                build_app()(args=arguments, prog_name="pgdk")
        except InputError as error:
            say(f"error: {error}")
            sys.exit(2)
        except (OSError, MemoryError) as error:
            say(f"error: {_system_fault(error)}")
            sys.exit(1)
