"""`rigd install`."""

import contextlib
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Annotated

import typer

import rigd
from rigd.cli.common import RigFiles
from rigd.daemon.grants import accesses, drop_in
from rigd.errors import FileError, RigdError, UsageError
from rigd.files import shipped
from rigd.files.load import load_rig, load_rigs
from rigd.files.rig import Rig
from rigd.text import write_atomically

_USUAL_PROGRAM = "/opt/rigd/bin/rigd"
#: The unit hides these from the service.
_HIDDEN = ("/home/", "/root/", "/tmp/", "/var/tmp/")


def install(
    rigs: RigFiles,
    web: Annotated[bool, typer.Option("--web", help="Also install the dashboard.")] = False,
    notify: Annotated[
        bool, typer.Option("--notify", help="And the notifier, for /etc/rigd/notify-urls.")
    ] = False,
    root: Annotated[
        Path | None, typer.Option(help="Only write the files, under this folder; start nothing.")
    ] = None,
) -> None:
    """Copy rig files to /etc/rigd, and install and (re)start the systemd service.

    Example: sudo /opt/rigd/bin/rigd install my-rig.toml --web
    """
    loaded = load_rigs(rigs)
    for rig in loaded:
        _check_portable(rig)
    if root is None:
        _check_host()
    top, units = root or Path("/"), ["rigd.service", *["rigd-web.service"] * web]
    if notify and not (urls := top / "etc/rigd/notify-urls").exists():
        raise UsageError(f"first write {urls}, with an Apprise URL on each line; chmod 600 it")
    units += ["rigd-notify.service"] * notify
    source, program = shipped.FOLDER / "systemd", f'"{sys.executable}" -P -m rigd'
    files = {f"etc/rigd/{rig.name}.toml": Path(rig.source).read_bytes() for rig in loaded}
    files["etc/sysusers.d/rigd.conf"] = (source / "rigd.sysusers").read_bytes()
    files["etc/polkit-1/rules.d/50-rigd.rules"] = (source / "rigd.rules").read_bytes()
    for _, access in (each for rig in loaded for each in accesses(rig)):
        files |= {f"etc/rigd/{path.name}": path.read_bytes() for path in access.companions}
    grants = drop_in([*loaded, *_installed(top, {rig.name for rig in loaded})])
    files["etc/systemd/system/rigd.service.d/devices.conf"] = grants.encode()
    for unit in units:
        text = (source / unit).read_text().replace(_USUAL_PROGRAM, program)
        files[f"etc/systemd/system/{unit}"] = text.encode()
    for name, data in files.items():
        _place(top / name, data)
    if root is None:
        _call("systemd-sysusers", "rigd.conf")
        _call("systemctl", "daemon-reload")
        _call("systemctl", "enable", *units)
        _call("systemctl", "restart", *units)
        print("rigd is running. See: systemctl status rigd; journalctl -u rigd -f; rigd status")


def _installed(top: Path, replaced: set[str]) -> list[Rig]:
    rigs = []
    for path in sorted((top / "etc/rigd").glob("*.toml")):
        with contextlib.suppress(FileError):  # The service will say what is wrong with it.
            rigs += [] if path.stem in replaced else [load_rig(path)]
    return rigs


def _check_portable(rig: Rig) -> None:
    problems = [f"{key}: has no `io`; the service runs on devices" for key in rig.unwired]
    for key, value in rig.data.get("mqtt", {}).items():
        moved = not Path(str(value)).is_absolute() and rig.folder.resolve() != Path("/etc/rigd")
        if key.endswith("_file") and (moved or value.startswith(_HIDDEN)):
            problems.append(f"mqtt.{key}: the service cannot reach {value}; put it in /etc/rigd/")
    for name, access in accesses(rig):
        problems += [f"devices.{name}: {lack}" for lack in access.lacks]
        for path in access.paths:
            if not path.startswith("/") or path.startswith(_HIDDEN):
                remedy = "give a full path, under /etc/rigd or /opt"
                problems.append(f"devices.{name}: the service cannot reach {path}; {remedy}")
    if problems:
        raise FileError(rig.source, problems)


def _check_host() -> None:
    if not (Path("/run/systemd/system").is_dir() and shutil.which("systemctl")):
        raise RigdError("systemd is not running here; --root DIR only writes the files")
    if os.geteuid():
        raise UsageError("installing a service needs root; run it with sudo")
    for place in (sys.executable, os.path.realpath(sys.executable), rigd.__file__):
        if place.startswith(_HIDDEN):
            raise UsageError(
                f"the service cannot see {place}; install rigd under /opt/rigd with the system's "
                "Python, as `sudo make install RIGS=...` does"
            )


def _place(path: Path, data: bytes) -> None:
    """What was there, if it differs, is kept as NAME.old."""
    try:
        made = not path.parent.exists()
        path.parent.mkdir(parents=True, exist_ok=True)
        kept = ""
        if path.exists() and (old := path.read_bytes()) != data:
            write_atomically(path.with_name(f"{path.name}.old"), old)
            kept = f" (the earlier one is {path.name}.old)"
        write_atomically(path, data)
        path.chmod(0o644)
        if path.suffix != ".rules" or made:  # polkit keeps its own folder closed.
            path.parent.chmod(path.parent.stat().st_mode | 0o055)
    except OSError as error:
        raise FileError(path, [f"cannot be written: {error.strerror}"]) from None
    print(f"wrote {path}{kept}", flush=True)


def _call(*command: str) -> None:
    if subprocess.run(command, check=False).returncode:
        raise RigdError(f"`{' '.join(command)}` failed; see: journalctl -u 'rigd*'")
