"""What the commands print. Names from files stay plain text."""

import sys
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from .._text import printable


def say(message: str, *, error: bool = False) -> None:
    stream = sys.stderr if error else sys.stdout
    print(_encodable("\n".join(map(printable, message.split("\n")))), file=stream, flush=True)


def show_table(title: str, rows: Iterable[Sequence[str]], headings: Sequence[str] = ()) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_header=bool(headings), show_edge=False)
    for heading in headings:
        table.add_column(Text(_encodable(heading)), overflow="fold")
    for row in rows:
        table.add_row(*(Text(_encodable(printable(cell))) for cell in row))
    say(title)
    console = Console(highlight=False)
    console.width = console.width if console.is_terminal else 200
    console.print(table)
    console.print()


def _encodable(text: str) -> str:
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, errors="backslashreplace").decode(encoding)
