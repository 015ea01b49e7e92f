"""The command line. A command's module is imported only when it, or the help, is asked for."""

import os
import sys
from importlib import import_module
from typing import Annotated

import typer

import rigd
from rigd.errors import FileError, RigdError, UsageError

#: Group in the help -> command -> its module. There, the command is the function or the
#: `typer.Typer` of the same name, with a trailing underscore where Python has that name.
COMMANDS = {
    "Run": {name: name for name in ("demo", "run", "sim", "plant", "web", "notify")},
    "Operate": {
        **dict.fromkeys(("status", "watch"), "status"),
        **dict.fromkeys(("set", "mode", "output", "select", "retune", "stop", "reset"), "operate"),
        **dict.fromkeys(("confirm", "undo", "history", "heartbeat", "reload"), "operate"),
        **dict.fromkeys(("profile", "experiment", "abort", "pause", "continue"), "programs"),
    },
    "Commission": {
        **dict.fromkeys(("init", "check"), "files"),
        **{name: name for name in ("probe", "safe", "timing", "install")},
    },
    "Tune and analyse": {
        **{name: name for name in ("tune", "compare", "identify", "autotune", "examples")},
        **dict.fromkeys(("export", "replay"), "records"),
    },
}


def _version(asked: bool) -> None:
    if asked:
        print(f"rigd {rigd.__version__}")
        raise typer.Exit


def _top(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """A soft real-time controller daemon for lab rigs.

    Example: rigd demo
    """


def make_app(only: str | None = None) -> typer.Typer:
    """With every command, unless `only` names one."""
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode="markdown",
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_top)
    known = any(only in group for group in COMMANDS.values())
    for panel, group in COMMANDS.items():
        for name, home in group.items():
            if known and name != only:
                continue
            module = import_module(f"rigd.cli.{home}")
            command = getattr(module, f"{name}_", None) or getattr(module, name)
            if isinstance(command, typer.Typer):
                app.add_typer(command, name=name, rich_help_panel=panel)
            else:
                settings = getattr(command, "context_settings", None)
                app.command(name, rich_help_panel=panel, context_settings=settings)(command)
    return app


def main() -> None:
    """Exit codes: 0 done, 1 failed or refused, 2 bad usage or a bad file."""
    # numpy's BLAS would start a spinning thread per core, for matrices of a few rows.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        make_app(sys.argv[1] if len(sys.argv) > 1 else None)(prog_name="rigd")
    except RigdError as error:
        print(error if isinstance(error, FileError) else f"rigd: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, FileError | UsageError) else 1)
