"""Results go to stdout, and the rest to stderr."""

import json
import sys


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def print_json(value: object) -> None:
    from rigd.mqtt import wire  # Its library is slow to load, and most commands print no JSON.

    print(json.dumps(json.loads(wire.encode(value)), indent=2), flush=True)
