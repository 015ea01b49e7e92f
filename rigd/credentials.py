"""The secrets that systemd hands to a unit, by `LoadCredential=`."""

import os
from pathlib import Path

from rigd.errors import FileError


def credential_file(name: str) -> Path | None:
    """None if the unit has no such credential. One that is out of reach is an error."""
    if not (folder := os.environ.get("CREDENTIALS_DIRECTORY")):
        return None
    path = Path(folder, name)
    try:
        path.stat()
    except FileNotFoundError:
        return None
    except OSError as error:
        why = f"is a credential from systemd, and cannot be read: {error.strerror}"
        raise FileError(path, [why]) from None
    return path
