"""`jaxsplit run`."""

import math
import shutil
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .. import __version__, _limits
from .._accuracy.estimate import DOUBTFUL, ErrorEstimate, percent
from .._accuracy.traces.estimate import Estimator
from .._accuracy.traces.observation import Traces
from .._accuracy.traces.unresolved import survey
from .._case.case import Case
from .._case.stepping import (
    Setting,
    in_case_terms,
    method_keys,
    settle,
    settle_again,
)
from .._errors import InputError, SimulationError, warn
from .._mesh.simplex import HIGHEST_EQUISPACED
from .._output.checkpoint import Checkpoint
from .._output.files import Folder
from .._output.results import CHECKPOINT, PATTERNS, SUMMARY, Results, sensor_rows
from .._running.plan import Plan
from .._running.progress import progress_bar, status_line
from .._running.run import FRAMES, Run
from .._space.detail import Feature
from .terminal import say

# Between two looks at the clock and at Ctrl-C.
_PART_SECONDS = 0.5


def run(path: Path, out: Path | None, overwrite: bool, resume: bool) -> None:
    case = Case(path)
    folder = Folder(out or Path(f"{path.stem}-results"), PATTERNS)
    folder.require_free(overwrite or resume, "--resume to continue that run, ")
    if case.tables.output.wav and not case.sensors:
        raise case.document.error("output.wav", "needs sensors. Give their positions.")
    checkpoint = _checkpoint(case, folder) if resume else None
    say(f"{case.mesh}, {case.space}", error=True)
    for note in case.notes:
        say(note, error=True)

    with status_line(None) as show:
        show("Choosing the step")
        setting = settle(case) if checkpoint is None else settle_again(case, checkpoint.record)
        record = _record(case, setting) if checkpoint is None else checkpoint.record
        features = survey(setting.space, setting.problem, setting.observation.activity)
        if checkpoint is None:
            _require_disk_space(setting, folder, record)
        else:
            say(f"Resuming after step {checkpoint.state.step}.")
    for feature in features:
        if feature.doubtful:
            (say if feature.integrated else warn)(in_case_terms(feature))
    for reason in record["reasons"]:
        say(reason)
    record |= {"engine": setting.plan.engine, "linear_solver": setting.plan.linear_solver}
    steps = "{steps} steps of dt = {dt:.6g}; linear solver: {linear_solver}; engine: {engine}."
    say(steps.format(**record))

    with _estimating(case, setting) as judge:
        with status_line(None) as show:
            show("Compiling" if setting.plan.engine == "jax" else "Factorising")
            stepping = Run(setting.plan, checkpoint and checkpoint.state, setting.observation.onset)
        if checkpoint is None:
            folder.clear()
        results = Results(folder.path, case, setting, record, checkpoint)
        try:
            _march(stepping, results, case.tables.output.checkpoint_seconds)
        except SimulationError as error:
            results.write_summary(stepping.step, "failed", error=str(error))
            kept = folder.move_into("failed")
            raise SimulationError(f"{error} The steps before that are in '{kept}'.") from None
        with status_line(None) as show:
            show("Estimating the error")
            estimate = judge(results.observed, features) or _stored_estimate(record)

    record.update(_error_keys(estimate))
    verdict = f"Estimated error: {estimate}"
    results.write_pictures(stepping.snapshot(), verdict, not estimate.total <= DOUBTFUL)
    if case.tables.output.wav:
        results.write_sounds()
    results.write_summary(stepping.step, "complete")
    say(f"Estimated error: {estimate.in_words}.")
    if estimate.total > DOUBTFUL and case.tables.accuracy.tolerance is None:
        table = "under [accuracy]" if "accuracy" in case.tables.model_fields_set else "to the case"
        warn(
            f"The results are off by about {percent(estimate.total)}. For 1%, add this {table}:\n"
            + "[accuracy]\n" * (table == "to the case")
            + "tolerance = 0.01"
        )
    say(f"Wrote '{folder.path}'. Look at overview.png, or open solution.pvd in ParaView.")


def _record(case: Case, setting: Setting) -> dict[str, Any]:
    plan, space = setting.plan, setting.space
    pending = "the run has not ended" if case.tables.accuracy.estimate else "switched off"
    return {
        "jaxsplit": __version__,
        "case": case.document.path.name,
        "fingerprint": case.fingerprint(),
        "method": method_keys(plan.method),
        "reasons": setting.reasons,
        "t_end": case.t_end,
        "dt": plan.grid.dt,
        "steps": plan.grid.last,
        "every": case.tables.output.every or math.ceil(plan.grid.last / FRAMES),
        "sample_rate": case.tables.output.sample_rate or _smooth_rate(plan),
        "degree": space.degree,
        "refinements": setting.refinements,
        "gradings": setting.gradings,
        "integrated": list(space._host.fine_rules),
        "unknowns": {"bulk": len(space.points), "surface": len(space.surface_points)},
        "sensors": case.sensors,
        **_error_keys(setting.verified or ErrorEstimate.unknown(pending)),
    }


def _error_keys(estimate: ErrorEstimate) -> dict[str, Any]:
    shares = {"total": estimate.total, "mesh": estimate.mesh, "time": estimate.time}
    return {"error": shares, "error_basis": estimate.basis}


def _stored_estimate(record: dict[str, Any]) -> ErrorEstimate:
    if math.isnan(record.get("error", {}).get("total", math.nan)):
        return ErrorEstimate.unknown("switched off")
    return ErrorEstimate(**record["error"], basis=record["error_basis"])


@contextmanager
def _estimating(case: Case, setting: Setting) -> Iterator[Callable[..., ErrorEstimate | None]]:
    """The better runs are made in a second thread, while this one compiles and steps."""
    accuracy = case.tables.accuracy
    if accuracy.tolerance is not None or not accuracy.estimate:
        yield lambda *_: None
        return
    estimator = Estimator(
        setting.observation, setting.plan, accuracy.seconds, accuracy.exact_polygon
    )

    def judge(traces: Traces | None, features: list[Feature]) -> ErrorEstimate:
        if traces is None:
            return ErrorEstimate.unknown("the checkpoint holds too little of the run's start")
        prepared.result()
        return estimator.judge(traces, features)

    with ThreadPoolExecutor(1) as pool:
        prepared = pool.submit(estimator.prepare)
        try:
            yield judge
        finally:
            estimator.quantity.stop.set()


def _smooth_rate(plan: Plan) -> float | None:
    """Enough rows for about 20 a period, where a step of high order may take a whole period."""
    return None if plan.method.order == 2 else 2 * plan.method.order / plan.grid.dt


def _checkpoint(case: Case, folder: Folder) -> Checkpoint | None:
    """`None` if the run has to start from the beginning, and may."""
    if (folder.path / CHECKPOINT).exists():
        checkpoint = Checkpoint.read(folder.path / CHECKPOINT)
        if checkpoint.record["fingerprint"] not in map(case.fingerprint, (True, False)):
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


def _require_disk_space(setting: Setting, folder: Folder, record: dict[str, Any]) -> None:
    frames, steps = record["steps"] // record["every"] + 1, record["steps"]
    pieces = 1 if setting.space.degree <= HIGHEST_EQUISPACED else 2**setting.space.mesh.dim
    needed = frames * (30 * len(setting.space.points) * pieces + 2000) + steps * 36
    needed += sensor_rows(record) * 18 * (len(record["sensors"]) + 1)
    free = shutil.disk_usage(folder.nearest_existing()).free
    free += sum(path.stat().st_size for path in folder.results())
    if needed > free:
        raise InputError(
            f"The output needs at least {_limits.format_bytes(needed)}, but the disk has "
            f"{_limits.format_bytes(free)} free. Raise output.every, "
            "lower output.sample_rate, or use --out on another disk."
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
