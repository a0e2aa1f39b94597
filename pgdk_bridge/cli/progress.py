"""Progress bars with the time left."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from ..core.progress import Advance, listening

console = Console(stderr=True)


def say(text: str) -> None:
    """Print a line as it is on standard error, above any bars."""
    console.print(text, markup=False, highlight=False, emoji=False, soft_wrap=True)


class _ToConsole(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


@contextmanager
def notes_of(module: str) -> Iterator[None]:
    """Show on standard error what a module logs. It is given by name, since importing it may be slow."""
    logger = logging.getLogger(f"pgdk_bridge.{module}")
    handler = _ToConsole()
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


@contextmanager
def progress_bars() -> Iterator[None]:
    """Show the library's tasks on standard error: as bars on a terminal, as one line each in a log."""
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
    bars = Progress(*columns, console=console, transient=True, speed_estimate_period=300, redirect_stdout=False)

    def start(label: str, total: float) -> Advance:
        if not console.is_terminal:
            say(label)
            return lambda _done: None
        task = bars.add_task(label, total=total)
        left = float(total)
        bars.start()

        def advance(done: float) -> None:
            nonlocal left
            left -= done
            if task in bars.task_ids:
                bars.advance(task, done)
                if left <= 1e-9 * total:
                    bars.remove_task(task)
            if not bars.task_ids:  # the terminal is free again for the command's own output
                bars.stop()

        return advance

    try:
        with listening(start):
            yield
    finally:
        if console.is_terminal:
            bars.stop()
