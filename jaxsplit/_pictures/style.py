"""What all pictures share. Figures are made without pyplot, so that they need no display."""

import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from .._text import printable


@contextmanager
def own_style() -> Iterator[None]:
    """Matplotlib's defaults, since a user's matplotlibrc may ask for what is not installed."""
    with matplotlib.rc_context():
        matplotlib.rcParams.update(
            {k: v for k, v in matplotlib.rcParamsDefault.items() if k != "backend"}
        )
        yield


def new_figure(width: float, height: float, arranged: bool = True) -> Figure:
    return Figure(figsize=(width, height), dpi=110, layout="constrained" if arranged else None)


def as_label(name: str) -> str:
    """Text that Matplotlib shows as it is, instead of reading it as mathematics."""
    name = printable(name)
    return (name if len(name) <= 40 else name[:39] + "…").replace("$", r"\$")


def legend(axes: Any, lines: Sequence[Any], names: Sequence[str]) -> None:
    """At the top, in room that the axes gain for it, so that it covers no data."""
    columns = max(1, min(3, 44 // (6 + max(len(as_label(name)) for name in names))))
    scale, rows = axes.yaxis.get_transform(), -(-len(names) // columns)
    low, high = scale.transform(axes.get_ylim())
    axes.set_ylim(
        scale.inverted().transform([low, low + (high - low) / max(0.35, 0.95 - 0.075 * rows)])
    )
    # The texts are set afterwards, since Matplotlib hides labels that start with an underscore.
    box = axes.legend(lines, ["-"] * len(lines), fontsize="small", loc="upper right", ncols=columns)
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set_text(as_label(name))


def save(figure: Figure, path: str | os.PathLike[str]) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(path, pil_kwargs={"compress_level": 2})
