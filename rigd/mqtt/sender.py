"""The label that a client puts on its commands."""

import getpass
import os
import socket


def sender() -> str:
    try:
        user = getpass.getuser()
    except (KeyError, OSError):
        user = str(os.getuid())
    return f"{user}@{socket.gethostname()}"[:200]
