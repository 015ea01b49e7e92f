"""Read text files as editors and spreadsheets save them, and replace files safely."""

import contextlib
import os
import re
import tomllib
from collections.abc import Iterator, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

from rigd.errors import FileError
from rigd.spec.secrets import is_secret_key, without_logins

MOST_TOML_BYTES = 1_000_000
_ACCESS_LIST = "system.posix_acl_access"
#: What looks like one number with a comma in it.
WITH_COMMA = re.compile(r"[+-]?[\d.]*,[\d.,]*\d", re.A)
_UNICODE = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
_ENCODINGS = (*_UNICODE, "cp1252", "cp932", "gb18030")
_ASCII_LINES = re.compile(rb"(?<=\n)[\t\n\r -~]*\n")
#: What a line that is no TOML often has, and the remedy.
_SLIPS = {
    r"=\s*[\d.]+\s*(ms|s|min|h|d)\b": 'put a time with a unit in quotes, as in "20min"',
    r"=\s*-?\d+,\d": "write a decimal point, and no comma",
    r",\s*}|{[^}\[]*$": "a table in braces stays on one line, with no comma at its end",
}


def _encoding_of(data: bytes) -> str:
    # chardet's tables take 35 MB, which a daemon is spared as long as its files are UTF-8.
    with contextlib.suppress(UnicodeDecodeError):
        if "\0" not in data.decode()[:2]:
            return "utf-8-sig"
    import chardet

    # Among rows of digits, it takes a French or German header for Japanese.
    found = chardet.detect(_ASCII_LINES.sub(b"", data), include_encodings=_ENCODINGS)
    return found["encoding"] or "utf-8"


def decimal_comma(text: str) -> float:
    """41,5 as 41.5. Raises `ValueError` where the comma could also part thousands."""
    if not re.fullmatch(r"[+-]?\d{0,30},\d+", text) or re.fullmatch(
        r"[+-]?[1-9]\d{,2},\d{3}", text
    ):
        raise ValueError(
            f"the comma in {text[:30]} is ambiguous; write a decimal point, and no comma"
        )
    return float(text.replace(",", "."))


def read_text(path: Path, most_bytes: int) -> str:
    return as_text(read_bytes(path, most_bytes), path)


def read_bytes(path: Path, most_bytes: int) -> bytes:
    too_large = FileError(path, [f"is over the limit of {most_bytes / 1e6:g} MB"])
    try:
        with path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            if size > most_bytes:
                raise too_large
            data = file.read(size or most_bytes + 1)  # A pipe has no size.
    except OSError as error:
        raise FileError(path, [f"cannot be read: {error.strerror}"]) from None
    if len(data) > most_bytes:
        raise too_large
    return data


def as_text(data: bytes, path: Path, encoding: str | None = None) -> str:
    """With any line ends. Unless `encoding` is given, a byte of line noise becomes U+FFFD."""
    try:
        text = data.decode(encoding) if encoding else data.decode(_encoding_of(data), "replace")
    except UnicodeError:
        raise FileError(path, [f"is not {encoding}; save it as UTF-8"]) from None
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def parse_toml(text: str, source: object) -> dict[str, Any]:
    try:
        return tomllib.loads(text.lstrip("\ufeff"))
    except RecursionError:
        raise FileError(source, ["is nested too deeply"]) from None
    except ValueError as error:
        message = f"is not valid TOML: {error}"
        number = str(error).rpartition("at line ")[2].partition(",")[0]
        lines = text.split("\n")
        if number.isdecimal() and int(number) <= len(lines):
            line = lines[int(number) - 1].strip()
            if not _may_hold_secret(lines[: int(number)]):
                message += f": {without_logins(line[:1000])[:80]}"
            if odd := next((c for c in line.partition("#")[0] if c in "“”‘’\xa0−–"), None):
                message += f" (retype {odd!r}, which word processors put in)"
            elif hints := [hint for slip, hint in _SLIPS.items() if re.search(slip, line[:1000])]:
                message += f" ({hints[0]})"
        raise FileError(source, [message]) from None


def _may_hold_secret(lines: Sequence[str]) -> bool:
    """Whether the last line is part of a device's section, or gives `args` or a password."""
    heading = next((line for line in reversed(lines[:-1]) if re.match(r"\s*\[+\w", line)), "")
    if re.fullmatch(r"\s*\[[\w.-]*\]*\s*", lines[-1]):
        return False
    keys = re.findall(r"([\w-]+)[\"']?\s*[=:\]]", f"{heading} {lines[-1]}"[:1000])
    return bool(re.match(r"\s*\[+devices\b", heading)) or any(map(is_secret_key, keys))


def write_atomically(path: Path, data: bytes, mode: int = 0o666) -> None:
    """After a crash at any moment the file is whole: the old one, or the new. Raises `OSError`.

    It is open to nobody whom `mode`, the earlier file or, for a new one, its folder shuts out.
    """
    if not path.exists():
        mode &= path.parent.stat().st_mode | 0o600
    with replacing(path, mode) as descriptor, os.fdopen(descriptor, "wb", closefd=False) as file:
        file.write(data)
        file.flush()
        os.fsync(descriptor)
    sync_folder(path.parent)


@contextlib.contextmanager
def replacing(path: Path, mode: int = 0o666) -> Iterator[int]:
    """The descriptor of a draft that takes the place of `path` once it is whole."""
    draft, exists = path.with_name(f".{path.name}.new"), path.exists()
    draft.unlink(missing_ok=True)
    descriptor = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600 if exists else mode)
    try:
        if exists:
            _copy_access(path, draft, mode)
        yield descriptor
        draft.replace(path)
    finally:
        os.close(descriptor)
        draft.unlink(missing_ok=True)


def _copy_access(source: Path, target: Path, mode: int) -> None:
    """Owner, group, access list and permissions. Another group does not inherit the old one's."""
    old = source.stat()
    for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
        with contextlib.suppress(OSError):  # Only root may give a file away.
            os.chown(target, owner, group)
    mode = old.st_mode & (mode | 0o111) & (0o777 if target.stat().st_gid == old.st_gid else 0o707)
    with contextlib.suppress(OSError, AttributeError):  # It has no list, or this is not Linux.
        os.setxattr(target, _ACCESS_LIST, os.getxattr(source, _ACCESS_LIST))
    if target.stat().st_mode & 0o777 != mode:
        with contextlib.suppress(PermissionError):  # FAT has no permissions.
            target.chmod(mode)


def make_private_folder(folder: Path, mode: int = 0o700) -> None:
    """One that exists is left as it is. Raises `OSError`."""
    if not folder.is_dir():
        folder.mkdir(mode, parents=True, exist_ok=True)
        with contextlib.suppress(PermissionError):
            sync_folder(folder.resolve().parent)


def sync_folder(folder: Path) -> None:
    """Make the names in a folder survive a power cut."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def clock(unix: float) -> str:
    """Local time, with its offset."""
    return datetime.fromtimestamp(unix).astimezone().isoformat(" ", "seconds")


def as_cell(text: str) -> str:
    """For CSV: a spreadsheet would run text that begins like a formula."""
    risky = text.lstrip()[:1] in tuple("=+-@") or text[:1] in tuple("\t\r")
    return f"'{text}" if risky else text
