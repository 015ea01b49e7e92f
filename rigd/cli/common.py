"""Arguments and output that several commands share. Results go to stdout, the rest to stderr."""

import contextlib
import json
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any, TextIO

import typer
from rich.console import Console
from rich.progress import Progress
from rich.table import Table
from rich.text import Text

from rigd.errors import FileError, UsageError
from rigd.mqtt import wire
from rigd.text import WITH_COMMA, decimal_comma, parse_toml

RigFile = Annotated[str, typer.Argument(metavar="RIG", help="A rig file, or a shipped rig's name.")]
RigFiles = Annotated[
    list[str],
    typer.Argument(metavar="RIG...", help="Rig files, folders of them, or shipped names."),
]
RigName = Annotated[str, typer.Argument(metavar="RIG", help="A running rig's name, or its file.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
PlotFile = Annotated[Path | None, typer.Option("--plot", help="Plot to a .png, .svg or .pdf file.")]
CsvFile = Annotated[Path | None, typer.Option("--csv", help="Write a row per sample; - is stdout.")]
BrokerUrl = Annotated[
    str | None,
    typer.Option(
        "--broker", metavar="URL", help="mqtt://HOST:PORT. Default: RIGD_BROKER, or this PC."
    ),
]
StateDir = Annotated[
    Path | None,
    typer.Option(help="Saved state and records. Default: RIGD_STATE_DIR, or ~/.local/state/rigd."),
]
Priority = Annotated[
    int | None, typer.Option(min=1, max=99, help="Sample at this real-time (FIFO) priority.")
]
LockMemory = Annotated[bool, typer.Option("--lock-memory", help="Never be swapped out.")]
Cpu = Annotated[int | None, typer.Option(min=0, help="Sample on this CPU only.")]
_QUIET_FOR = 2.0


def console(stderr: bool = False) -> Console:
    """Names and messages stay text. Into a pipe, nothing is wrapped."""
    terminal = (sys.stderr if stderr else sys.stdout).isatty()
    width = None if terminal else 400
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False, width=width)


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def print_json(value: object) -> None:
    print(json.dumps(json.loads(wire.encode(value)), indent=2), flush=True)


def cell(value: object) -> Text:
    if isinstance(value, Text):
        return value
    return Text(
        "-" if value is None else f"{value:.5g}" if isinstance(value, float) else str(value)
    )


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> Table:
    made = Table(box=None, pad_edge=False, header_style="bold")
    for name in header:
        made.add_column(Text(name), overflow="fold")
    for row in rows:
        made.add_row(*map(cell, row))
    return made


@contextlib.contextmanager
def progress(what: str) -> Iterator[Callable[[float], None]]:
    """Yields a function that takes the share done. It draws a bar, or says a line now and then."""
    if sys.stderr.isatty():
        with Progress(console=console(stderr=True), transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(what, total=1.0)
            yield lambda share: bar.update(task, completed=share)
        return
    told, told_share = time.monotonic(), -1.0

    def tell(share: float) -> None:
        nonlocal told, told_share
        if time.monotonic() - told > _QUIET_FOR and abs(share - told_share) >= 0.05:
            told, told_share = time.monotonic(), share
            say(f"{what}: {share:.0%}")

    yield tell


@contextlib.contextmanager
def output_file(path: Path) -> Iterator[TextIO]:
    """A file that replaces `path` only once it is whole; "-" is stdout."""
    if str(path) == "-":
        yield sys.stdout
        return
    direct = path.is_symlink() or (path.exists() and not path.is_file())
    draft = path if direct else path.with_name(f".{path.name}.new")
    try:
        with draft.open("w", encoding="utf-8", newline="") as file:
            yield file
        draft.replace(path)
    except OSError as error:
        raise FileError(path, [f"cannot be written: {error.strerror}"]) from None
    finally:
        if not direct:
            draft.unlink(missing_ok=True)


def assignments(words: Sequence[str]) -> dict[str, Any]:
    """NAME=VALUE, or NAME VALUE. A value is TOML (2.5, true, [1, 2]), null, or else a word."""
    found: dict[str, Any] = {}
    rest = iter(words)
    for word in rest:
        name, equals, text = word.partition("=")
        text = text if equals else next(rest, "")
        if not (name and text) or name.startswith("-") or name in found:
            raise UsageError(f"cannot read {word!r}; give each name once, as NAME=VALUE")
        found[name] = _value(text)
    return found


def _value(text: str) -> Any:
    with contextlib.suppress(FileError):
        return parse_toml(f"value = {text}", "")["value"]
    with contextlib.suppress(ValueError):
        return float(text)
    if WITH_COMMA.fullmatch(text.strip()):
        try:
            return decimal_comma(text.strip())
        except ValueError as error:
            raise UsageError(str(error)) from None
    return None if text == "null" else text
