"""Every command. A command's module is imported only when it, or the help, is asked for."""

import os
import sys
from importlib import import_module
from typing import Annotated

import typer

import rigd
from rigd.cli.completion import mend_zsh_script
from rigd.cli.help import Command, Group, summary

#: Group in the help -> command -> its module. There, the command is the function or the
#: `typer.Typer` of the same name, with a trailing underscore where Python has that name.
COMMANDS = {
    "Run": {name: name for name in ("demo", "run", "sim", "plant", "web", "notify")},
    "Operate": {
        **dict.fromkeys(("status", "watch"), "status"),
        **dict.fromkeys(("set", "mode", "output", "select", "retune", "stop", "reset"), "operate"),
        **dict.fromkeys(("confirm", "undo", "heartbeat", "reload"), "operate"),
        "history": "history",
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
    """With every command; or with `only` the named one, and the others' summaries if it is none."""
    mend_zsh_script()
    app = typer.Typer(
        cls=Group,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_top)
    known = any(only in group for group in COMMANDS.values())
    for panel, group in COMMANDS.items():
        for name, home in group.items():
            if known and name != only:
                continue
            if only is not None and not known:
                app.command(name, help=summary(name, home), rich_help_panel=panel)(lambda: None)
                continue
            module = import_module(f"rigd.cli.{home}")
            command = getattr(module, f"{name}_", None) or getattr(module, name)
            if isinstance(command, typer.Typer):
                for each in command.registered_commands:
                    each.cls = Command
                app.add_typer(command, name=name, cls=Group, rich_help_panel=panel)
            else:
                settings = getattr(command, "context_settings", None)
                app.command(name, cls=Command, rich_help_panel=panel, context_settings=settings)(
                    command
                )
    return app


def asked_for() -> str:
    """The command's name, also while a shell completes it."""
    words = sys.argv
    if "_RIGD_COMPLETE" in os.environ:
        words = (os.environ.get("COMP_WORDS") or os.environ.get("_TYPER_COMPLETE_ARGS", "")).split()
    return next((word for word in words[1:] if not word.startswith("-")), "")
