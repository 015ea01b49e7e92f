"""`rigd web`."""

import asyncio
import os
import signal
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from rigd.cli.common import BrokerUrl
from rigd.errors import RigdError
from rigd.mqtt.broker import find_broker
from rigd.web.access import Access, find_token
from rigspec.extras import how_to_install

_NEEDS = ("aiohttp", "prometheus_client")


def web(
    broker: BrokerUrl = None,
    host: Annotated[
        str,
        typer.Option(
            envvar="RIGD_WEB_HOST", help="Listen on this address. Any but loopback needs a token."
        ),
    ] = "127.0.0.1",
    port: Annotated[
        int, typer.Option(min=0, max=65535, envvar="RIGD_WEB_PORT", help="0 takes a free one.")
    ] = 8080,
    token_file: Annotated[
        Path | None,
        typer.Option(help="Ask for the token in this file. Default: RIGD_WEB_TOKEN, or none."),
    ] = None,
    allow_host: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            envvar="RIGD_WEB_ALLOW_HOST",
            help="A further name under which browsers reach it. May be repeated.",
        ),
    ] = None,
    read_only: Annotated[
        bool,
        typer.Option(
            "--read-only", envvar="RIGD_WEB_READ_ONLY", help="Send no command, not even a stop."
        ),
    ] = False,
) -> None:
    """Serve the dashboard at /, and metrics for Prometheus at /metrics.

    Example: rigd web --broker mqtt://localhost:1883 --port 8080
    """
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: os._exit(0))  # Until the server takes them over.
    access, where = Access(host, find_token(token_file), allow_host or ()), find_broker(broker)
    if missing := [name for name in _NEEDS if find_spec(name) is None]:
        raise RigdError(f"the dashboard needs {', '.join(missing)}; {how_to_install('web')}")
    from rigd.web.lab import Lab
    from rigd.web.server import serve

    with asyncio.Runner() as runner:
        runner.run(serve(Lab(), where, host, port, access, read_only))
        # A thread may still be waiting for a broker that does not answer; nothing needs saving.
        os._exit(0)
