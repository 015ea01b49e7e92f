"""`rigd install`."""

import contextlib
import os
import re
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
    group: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Run them in a process of their own, as rigd@NAME."),
    ] = None,
    root: Annotated[
        Path | None, typer.Option(help="Only write the files, under this folder; start nothing.")
    ] = None,
) -> None:
    """Copy rig files to /etc/rigd, and install and (re)start the systemd service.

    Example: sudo /opt/rigd/bin/rigd install my-rig.toml --web
    """
    loaded = load_rigs(rigs)
    if group is not None and not re.fullmatch(r"[A-Za-z0-9_]{1,32}", group):
        raise UsageError(f"a group's name has up to 32 letters, digits and _, not {group!r}")
    folder, service = (f"etc/rigd/{group}", f"rigd@{group}") if group else ("etc/rigd", "rigd")
    for rig in loaded:
        _check_portable(rig, Path("/", folder))
        _check_not_elsewhere(rig, root or Path("/"), folder)
    if root is None:
        _check_host()
    top, units = root or Path("/"), [f"{service}.service", *["rigd-web.service"] * web]
    if notify and not (urls := top / "etc/rigd/notify-urls").exists():
        raise UsageError(f"first write {urls}, with an Apprise URL on each line; chmod 600 it")
    units += ["rigd-notify.service"] * notify
    source, program = shipped.FOLDER / "systemd", f'"{sys.executable}" -P -m rigd'
    files = {f"{folder}/{rig.name}.toml": Path(rig.source).read_bytes() for rig in loaded}
    files["etc/sysusers.d/rigd.conf"] = (source / "rigd.sysusers").read_bytes()
    files["etc/polkit-1/rules.d/50-rigd.rules"] = (source / "rigd.rules").read_bytes()
    for _, access in (each for rig in loaded for each in accesses(rig)):
        files |= {f"{folder}/{path.name}": path.read_bytes() for path in access.companions}
    grants = drop_in([*loaded, *_installed(top / folder, {rig.name for rig in loaded})])
    files[f"etc/systemd/system/{service}.service.d/devices.conf"] = grants.encode()
    for unit in (re.sub(r"@\w+", "@", unit) for unit in units):
        text = (source / unit).read_text().replace(_USUAL_PROGRAM, program)
        files[f"etc/systemd/system/{unit}"] = text.encode()
    for name, data in files.items():
        _place(top / name, data)
    if root is None:
        _call("systemd-sysusers", "rigd.conf")
        _call("systemctl", "daemon-reload")
        _call("systemctl", "enable", *units)
        _call("systemctl", "restart", *units)
        print(f"rigd is running. See: systemctl status {service}; journalctl -u {service} -f")


def _installed(folder: Path, replaced: set[str]) -> list[Rig]:
    rigs = []
    for path in sorted(folder.glob("*.toml")):
        with contextlib.suppress(FileError):  # The service will say what is wrong with it.
            rigs += [] if path.stem in replaced else [load_rig(path)]
    return rigs


def _check_not_elsewhere(rig: Rig, top: Path, folder: str) -> None:
    for pattern in (f"{rig.name}.toml", f"*/{rig.name}.toml"):
        for other in (top / "etc/rigd").glob(pattern):
            if other.parent != top / folder:
                raise UsageError(f"another process runs {other}; remove it, and restart that first")


def _check_portable(rig: Rig, folder: Path) -> None:
    problems = [f"{key}: has no `io`; the service runs on devices" for key in rig.unwired]
    for key, value in rig.data.get("mqtt", {}).items():
        moved = not Path(str(value)).is_absolute() and rig.folder.resolve() != folder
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
