"""The progress bar on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic

from veriproxy.report.escape import printable

Meter = Callable[[str, float], None]  # takes a stage's name, and the share of it that is done

_INTERVAL = 0.1  # seconds


def silent(stage: str, share: float) -> None:
    """The meter that shows nothing."""


@contextmanager
def progress_bar() -> Iterator[Meter]:
    """Shown on a terminal only. It has no thread, and so can draw only when the caller's clock is stopped."""
    if not sys.stderr.isatty():
        yield silent
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

    label = TextColumn("{task.description}", markup=False)
    columns = (label, BarColumn(), TaskProgressColumn(), TimeRemainingColumn())
    console = Console(stderr=True, markup=False, highlight=False, emoji=False)
    with Progress(
        *columns, console=console, auto_refresh=False, transient=True, redirect_stdout=False
    ) as bar:
        task, shown, due = bar.add_task("", total=1), "", 0.0

        def meter(stage: str, share: float) -> None:
            nonlocal shown, due
            if stage != shown:
                bar.reset(task, description=printable(stage))
            elif monotonic() < due:
                return
            bar.update(task, completed=share, refresh=True)
            shown, due = stage, monotonic() + _INTERVAL

        yield meter
