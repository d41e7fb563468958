"""The files of one run, written as it goes."""

from pathlib import Path
from typing import Any

import numpy as np

from .._accuracy.traces.observation import Traces
from .._case.case import Case
from .._case.stepping import Setting
from .._pictures import overview
from .._pictures.fields import write_animation
from .._pictures.style import save
from .._running.resampling import Stream, even_count
from .._running.run import Run
from .._running.saving import Sample, Snapshot
from .._tables.reader import seconds_in
from . import sounds
from .checkpoint import Checkpoint
from .files import replacing, write_json
from .paraview import ParaViewSeries
from .series import Series

CHECKPOINT, SUMMARY = "checkpoint.npz", "summary.json"
PATTERNS = (
    *(SUMMARY, CHECKPOINT, "sensors.csv", "energy.csv", "overview.png", "animation.gif"),
    sounds.PATTERN,
    *ParaViewSeries.patterns("solution"),
)
_SPECTRUM_ROWS, _ANIMATED_FRAMES = 2**18, 120


def sensor_rows(record: dict[str, Any]) -> int:
    rate = record.get("sample_rate")
    return record["steps"] + 1 if rate is None else even_count(record["t_end"], 1 / rate)


class Results:
    """`record` goes into the summary and the checkpoint. With a `checkpoint`, a run continues."""

    def __init__(
        self,
        folder: Path,
        case: Case,
        setting: Setting,
        record: dict[str, Any],
        checkpoint: Checkpoint | None,
    ) -> None:
        plan, self._space, self._observation = setting.plan, setting.space, setting.observation
        self._folder, self._case, self._grid, self.record = folder, case, plan.grid, record
        self._observed = [np.zeros((0, self._observation.channels))]
        self.every, lengths = record["every"], record.pop("lengths", [None, None])
        self._rate, self._stream = record.get("sample_rate"), Stream(plan)
        self._observing = checkpoint is None or "observed" in checkpoint.more
        if checkpoint is not None:
            tail = Sample(*(checkpoint.more.get(f"last_{name}") for name in Sample._fields))
            kept = None if tail.energy is None else tail
            self._stream = Stream(plan, int(checkpoint.state.step), kept)
            self._observed = [checkpoint.more.get("observed", self._observed[0])]
        self._sensors = Series(folder / "sensors.csv", list(case.sensors), lengths[0])
        self._energy = Series(folder / "energy.csv", ["energy"], lengths[1])
        self._paraview = ParaViewSeries(folder, "solution", self._space)
        self._parts = ["bulk", "surface", *(["flux"] if case.save.flux else [])]

    def add_samples(self, last_step: int, samples: Sample) -> None:
        assert samples.energy is not None
        t = self._grid.times(np.arange(last_step + 1 - len(samples.energy), last_step + 1))
        self._energy.append(t, samples.energy)
        stretch = self._stream.extended(samples)
        if self._observing:
            self._observed.append(self._observation.among(stretch))
        if self._rate is not None:
            t, samples = stretch.evenly(0.0, 1 / self._rate)
        elif self._case.save.sensor_acceleration:
            t, samples = stretch.evenly(0.0, self._grid.dt)
        columns = [samples.motion[k][:, i] for i, k in enumerate(self._case.sensor_kinds.values())]
        self._sensors.append(t, np.reshape(columns, (len(columns), len(t))).T)

    @property
    def observed(self) -> Traces | None:
        """For the estimate of the error. `None` if a checkpoint did not hold their start."""
        return np.vstack(self._observed) if self._observing else None

    def add_frame(self, step: int, fields: Snapshot) -> None:
        parts = {"bulk": {"u": fields.u, "v": fields.v}, "surface": {"p": fields.p}}
        if fields.flux is not None:
            parts["flux"] = {"flux": fields.flux}
        self._paraview.write_frame(step, parts)

    def write_checkpoint(self, run: Run, status: str) -> None:
        lengths = [self._sensors.secure(), self._energy.secure()]
        tail = {} if self._stream.tail is None else self._stream.tail._asdict()
        more = {f"last_{name}": values for name, values in tail.items() if values is not None}
        if (observed := self.observed) is not None:
            more["observed"] = observed
        record = self.record | {"lengths": lengths}
        Checkpoint(run.stored(), record, more).write(self._folder / CHECKPOINT)
        self.write_summary(run.step, status)

    def write_summary(self, step: int, status: str, **more: Any) -> None:
        self._paraview.write_index(self._frames(step), self._parts)
        reached = {"status": status, "t_reached": self._grid.times(np.array(step))}
        write_json(self._folder / SUMMARY, reached | self.record | more)

    def write_sounds(self) -> None:
        names, unit = list(self._case.sensors), seconds_in(self._case.tables.time.unit)
        rows = self._sensors.first_rows(sensor_rows(self.record), len(names))
        step = unit * (rows[1, 0] - rows[0, 0])
        self.record["wav_full_scale"] = sounds.write_sounds(self._folder, names, step, rows[:, 1:])

    def write_pictures(self, last: Snapshot, verdict: str, doubtful: bool) -> None:
        case, grid = self._case, self._grid
        names = list(case.sensors)[: overview.MOST_SENSORS]
        figure = overview.draw(
            self._space,
            last.u,
            grid.t_end,
            {name: case.sensors[name] for name in names},
            self._sensors.envelope(sensor_rows(self.record), len(names)),
            self._sensors.first_rows(_SPECTRUM_ROWS, len(names)),
            self._energy.envelope(grid.last + 1, 1),
        )
        figure.suptitle(
            verdict, color="C3" if doubtful else "k", fontweight="bold" if doubtful else None
        )
        with replacing(self._folder / "overview.png") as temporary:
            save(figure, temporary)
        if case.tables.output.animation:
            frames = self._frames(grid.last)
            frames = frames[:: -(-len(frames) // _ANIMATED_FRAMES)]
            with replacing(self._folder / "animation.gif") as temporary:
                times = [time for _, time in frames]
                write_animation(
                    self._space,
                    times,
                    lambda i: self._paraview.read_frame(frames[i][0], "u"),
                    temporary,
                )

    def _frames(self, step: int) -> list[tuple[int, float]]:
        steps = np.arange(0, step + 1, self.every)
        if step == self._grid.last and step % self.every:
            steps = np.append(steps, step)
        return list(zip(steps.tolist(), self._grid.times(steps).tolist(), strict=True))
