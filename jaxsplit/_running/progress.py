"""Progress bars, on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from .._types import Count

if TYPE_CHECKING:  # slow to import
    from rich.progress import Progress


_running: list["Progress"] = []


def progress_bar(disable: bool = False) -> "Progress":
    from rich.console import Console
    from rich.progress import (
        BarColumn,
        MofNCompleteColumn,
        Progress,
        TextColumn,
        TimeRemainingColumn,
    )

    return Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeRemainingColumn(elapsed_when_finished=True),
        console=Console(stderr=True),
        disable=disable,
    )


@contextmanager
def status_line(wanted: bool | None) -> Iterator[Callable[[str], None]]:
    """A function that shows what is going on. `None` shows it only where a line can be redrawn."""
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    console = Console(stderr=True, markup=False, highlight=False)
    if wanted is False or not (console.is_terminal or console.is_jupyter):
        yield console.print if wanted else lambda text: None
        return
    text = TextColumn("{task.description}", markup=False)
    with Progress(
        SpinnerColumn(), text, TimeElapsedColumn(), console=console, transient=True
    ) as line:
        task = line.add_task("")
        yield lambda text: line.update(task, description=text)


def report(before: Count, done: Count, total: Count) -> None:
    """Called from inside a run, whose steps went from `before` to `done`."""
    if before >= total:
        return
    if not _running:
        _running.append(progress_bar())
        _running[0].add_task("Steps")
        _running[0].start()
    bar = _running[0]
    bar.update(bar.task_ids[0], completed=min(int(done), int(total)), total=int(total))
    if done >= total:
        _running.pop().stop()
