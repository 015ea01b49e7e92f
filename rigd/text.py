"""Read text files as editors and spreadsheets save them, and replace files safely."""

import codecs
import os
import re
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rigd.charsets import candidates
from rigd.errors import FileError

MOST_TOML_BYTES = 1_000_000
#: What looks like one number with a comma in it.
WITH_COMMA = re.compile(r"[+-]?[\d.]*,[\d.,]*\d", re.A)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(data: bytes, encoding: str | None = None, words: Sequence[str] = ()) -> str:
    """Unicode, or a Western or East Asian encoding, with any line ends. Raises `UnicodeError`.

    `words` are expected in it.
    """
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and 0 in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding or not (likely := candidates(data, words)):
            raise
        text = data.decode(likely[0])
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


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


def as_text(data: bytes, path: Path, encoding: str | None = None, words: Sequence[str] = ()) -> str:
    try:
        return decode(data, encoding, words)
    except UnicodeError:
        raise FileError(path, [f"is not {encoding or 'text'}; save it as UTF-8"]) from None


def parse_toml(text: str, source: object) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise FileError(source, ["is nested too deeply"]) from None
    except ValueError as error:
        message = f"is not valid TOML: {error}"
        number = str(error).rpartition("at line ")[2].partition(",")[0]
        lines = text.split("\n")
        if number.isdecimal() and int(number) <= len(lines):
            line = lines[int(number) - 1].strip()
            message += f": {line[:80]}"
            if odd := next((c for c in line.partition("#")[0] if c in "“”‘’\xa0−–"), None):
                message += f" (retype {odd!r}, which word processors put in)"
        raise FileError(source, [message]) from None


def write_atomically(path: Path, data: bytes) -> None:
    """After a crash at any moment the file is whole: the old one, or the new. Raises `OSError`."""
    draft = path.with_name(f".{path.name}.new")
    try:
        with draft.open("wb") as file:
            if path.exists():
                draft.chmod(path.stat().st_mode)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    sync_folder(path.parent)


def sync_folder(folder: Path) -> None:
    """Make the names in a folder survive a power cut."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def as_cell(text: str) -> str:
    """For CSV: a spreadsheet would run text that begins like a formula."""
    risky = text.lstrip()[:1] in tuple("=+-@") or text[:1] in tuple("\t\r")
    return f"'{text}" if risky else text
