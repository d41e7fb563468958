"""Progress bars, on standard error."""

from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

_running: list[Progress] = []


def progress_bar(disable: bool = False) -> Progress:
    return Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeRemainingColumn(elapsed_when_finished=True),
        console=Console(stderr=True),
        disable=disable,
    )


def report(before: Any, done: Any, total: Any) -> None:
    """Called from inside a compiled run, whose steps went from `before` to `done`."""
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
