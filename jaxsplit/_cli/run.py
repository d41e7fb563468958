"""`jaxsplit run`."""

import math
import shutil
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .. import __version__, _limits
from .._case.case import Case
from .._case.stepping import choose, chooser_of, method_keys, plan_run
from .._errors import InputError, SimulationError
from .._methods import by_name
from .._output.checkpoint import Checkpoint
from .._output.files import Folder
from .._output.results import CHECKPOINT, PATTERNS, SUMMARY, Results, sensor_rows
from .._running.plan import Plan
from .._running.progress import progress_bar, status_line
from .._running.run import Run
from .terminal import say

_FRAMES = 50
# Between two looks at the clock and at Ctrl-C.
_PART_SECONDS = 0.5


def run(path: Path, out: Path | None, overwrite: bool, resume: bool) -> None:
    case = Case(path)
    folder = Folder(out or Path(f"{path.stem}-results"), PATTERNS)
    folder.require_free(overwrite or resume, "--resume to continue that run, ")
    checkpoint = _checkpoint(case, folder) if resume else None
    say(f"{case.mesh}, {case.space}", error=True)
    for note in case.mesh.notes:
        say(note, error=True)

    with status_line(None) as show:
        show("Choosing the step and compiling")
        plan, record = _fresh(case) if checkpoint is None else _resumed(case, checkpoint)
        if checkpoint is None:
            _require_disk_space(case, folder, record)
        stepping = Run(plan, checkpoint and checkpoint.state)
    for reason in record["reasons"]:
        say(reason)
    say("{steps} steps of dt = {dt:.6g}; linear solver: {linear_solver}.".format(**record))

    if checkpoint is None:
        folder.clear()
    results = Results(folder.path, case, plan, record, checkpoint)
    try:
        _march(stepping, results, case.tables.output.checkpoint_seconds)
    except SimulationError as error:
        results.write_summary(stepping.step, "failed", error=str(error))
        kept = folder.move_into("failed")
        raise SimulationError(f"{error} The steps before that are in '{kept}'.") from None
    results.write_pictures(stepping.snapshot())
    results.write_summary(stepping.step, "complete")
    say(f"Wrote '{folder.path}'. Look at overview.png, or open solution.pvd in ParaView.")


def _fresh(case: Case) -> tuple[Plan, dict[str, Any]]:
    method, dt, reasons = choose(case, chooser_of(case, case.problem, case.t_end))
    plan, space = plan_run(case, method, dt), case.space
    return plan, {
        "jaxsplit": __version__,
        "case": case.document.path.name,
        "fingerprint": case.fingerprint(),
        "method": method_keys(method),
        "reasons": reasons,
        "linear_solver": plan.linear_solver,
        "t_end": case.t_end,
        "dt": plan.grid.dt,
        "steps": plan.grid.last,
        "every": case.tables.output.every or math.ceil(plan.grid.last / _FRAMES),
        "sample_rate": case.tables.output.sample_rate or _smooth_rate(plan),
        "unknowns": {"bulk": len(space.points), "surface": len(space.surface_points)},
        "sensors": case.sensors,
    }


def _smooth_rate(plan: Plan) -> float | None:
    """Enough rows for about 20 a period, where a step of high order may take a whole period."""
    return None if plan.method.order == 2 else 2 * plan.method.order / plan.grid.dt


def _resumed(case: Case, checkpoint: Checkpoint) -> tuple[Plan, dict[str, Any]]:
    record, keys = checkpoint.record, dict(checkpoint.record["method"])
    method = by_name()[keys.pop("name")](**keys)
    say(f"Resuming after step {checkpoint.state.step}.")
    return plan_run(case, method, record["dt"]), record


def _checkpoint(case: Case, folder: Folder) -> Checkpoint | None:
    """`None` if the run has to start from the beginning, and may."""
    if (folder.path / CHECKPOINT).exists():
        checkpoint = Checkpoint.read(folder.path / CHECKPOINT)
        if checkpoint.record["fingerprint"] != case.fingerprint():
            raise InputError(
                f"The run in '{folder.path}' is of another case, or the case or its files have "
                "changed since. Undo the change, or start again with --overwrite."
            )
        return checkpoint
    if (folder.path / SUMMARY).exists():  # written only after a checkpoint
        raise InputError(
            f"'{folder.path}' has no checkpoint to resume. Start again with --overwrite."
        )
    return None


def _require_disk_space(case: Case, folder: Folder, record: dict[str, Any]) -> None:
    frames, steps = record["steps"] // record["every"] + 1, record["steps"]
    needed = frames * (30 * len(case.space.points) + 2000) + steps * 36
    needed += sensor_rows(record) * 18 * (len(case.sensors) + 1)
    free = shutil.disk_usage(folder.nearest_existing()).free
    free += sum(path.stat().st_size for path in folder.results())
    if needed > free:
        raise InputError(
            f"The output needs at least {_limits.format_bytes(needed)}, but the disk has "
            f"{_limits.format_bytes(free)} free. Raise output.every, lower output.sample_rate, or use --out on another disk."
        )


def _march(run: Run, results: Results, checkpoint_seconds: float) -> None:
    last, every, count, due = run.grid.last, results.every, 16, 0.0
    with _stop_requests() as stop, progress_bar() as bar:
        task = bar.add_task("Steps", total=last, completed=run.step)
        if run.step == 0:
            results.add_samples(0, run.first_sample())
            results.add_frame(0, run.snapshot())
        while run.step < last:
            began, before = time.monotonic(), run.step
            samples = run.advance(min(count, every - run.step % every))
            count = math.ceil(
                _PART_SECONDS * (run.step - before) / (time.monotonic() - began + 1e-6)
            )
            results.add_samples(run.step, samples)
            if run.step % every == 0 or run.step == last:
                results.add_frame(run.step, run.snapshot())
            bar.update(task, completed=run.step)
            stopping = stop.is_set() and run.step < last
            if run.resumable and (stopping or run.step == last or time.monotonic() >= due):
                results.write_checkpoint(run, "interrupted" if stopping else "running")
                due = time.monotonic() + checkpoint_seconds
                if stopping:
                    say(
                        f"Stopped after step {run.step} of {last}. Continue with --resume.",
                        error=True,
                    )
                    raise KeyboardInterrupt


@contextmanager
def _stop_requests() -> Iterator[threading.Event]:
    """Ctrl-C and SIGTERM ask for a checkpoint and a stop. A second one stops at once."""
    stop = threading.Event()

    def request(*_: Any) -> None:
        if stop.is_set():
            raise KeyboardInterrupt
        stop.set()

    earlier = {each: signal.signal(each, request) for each in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield stop
    finally:
        for each, handler in earlier.items():
            signal.signal(each, handler)
