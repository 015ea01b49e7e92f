"""Where a rig's files are."""

import os
import shutil
import time
from pathlib import Path

STATE_FILE, RECORD_FILE = "state.json", "record.sqlite"
#: Where the systemd service keeps them.
SERVICE_FOLDER = Path("/var/lib/rigd")


def state_folder(given: Path | None) -> Path:
    named = os.environ.get("RIGD_STATE_DIR") or os.environ.get("STATE_DIRECTORY", "").split(":")[0]
    if given or named:
        return given or Path(named)
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "rigd"


def rig_folder(folder: Path, name: str, simulated: bool = False) -> Path:
    """A run with --sim has its own, so that what is tried there never reaches the hardware."""
    return folder / (f"{name}@sim" if simulated else name)


def _name_aside(path: Path) -> Path:
    stem = f"{path.name}.damaged-{time.strftime('%Y%m%d-%H%M%S')}"
    names = (path.with_name(f"{stem}-{number}" if number else stem) for number in range(10**6))
    return next(name for name in names if not name.exists())


def keep_aside(path: Path) -> Path:
    """Rename a file that cannot be used, and return its new name. Raises `OSError`."""
    return path.rename(_name_aside(path))


def copy_aside(path: Path) -> Path:
    """The same, but the file also stays where it is."""
    kept = _name_aside(path)
    try:
        kept.hardlink_to(path.resolve())  # It needs no room on a full disk.
    except OSError:
        shutil.copyfile(path, kept)
    return kept
