"""The sheets of a workbook, as tab-separated text.

A small file can describe an enormous sheet, and the library then ends the whole process. So it runs
in a child with a cap on its memory: this file, as a script.
"""

import importlib.util
import io
import json
import resource
import subprocess
import sys
import zipfile
from pathlib import Path

MOST_UNPACKED = 500_000_000
_MOST_MEMORY, _MOST_SECONDS = 2_000_000_000, 120
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_REMEDY = "export the sheet as CSV"


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _OLD_EXCEL))


def sheets(data: bytes) -> dict[str, str]:
    """By name. A line is a row. Raises `ValueError`."""
    if data.startswith(_ZIP):
        try:
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                size = sum(member.file_size for member in archive.infolist())
        except (zipfile.BadZipFile, ValueError, NotImplementedError, OSError):
            raise ValueError(f"is a damaged workbook; {_REMEDY}") from None
        if size > MOST_UNPACKED:
            raise ValueError(f"is over the limit of {MOST_UNPACKED / 1e6:g} MB when unpacked")
    if not importlib.util.find_spec("python_calamine"):
        from rigspec.extras import how_to_install  # The child runs without the package.

        raise ValueError(f"is a workbook; {how_to_install('xlsx')}, or {_REMEDY}")
    try:
        command = [sys.executable, "-P", str(Path(__file__))]
        done = subprocess.run(command, input=data, capture_output=True, timeout=_MOST_SECONDS)
    except subprocess.TimeoutExpired:
        raise ValueError(f"takes over {_MOST_SECONDS} s to read; {_REMEDY}") from None
    if done.returncode:
        why = done.stderr.decode(errors="replace").strip().rpartition("\n")[2].partition(": ")[2]
        if done.returncode < 0 or b"MemoryError" in done.stderr:
            why = f"its sheets need over {_MOST_MEMORY / 1e9:g} GB"
        raise ValueError(f"cannot be read as a workbook ({why[:100]}); {_REMEDY}")
    return dict(json.loads(done.stdout))


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.16g}"
    if hasattr(value, "total_seconds"):
        return f"{value.total_seconds():.16g} s"
    return " ".join(str(value).replace('"', "").split())


def _convert() -> None:
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    if not 0 <= resource.getrlimit(resource.RLIMIT_AS)[0] <= _MOST_MEMORY:
        resource.setrlimit(resource.RLIMIT_AS, (_MOST_MEMORY, _MOST_MEMORY))
    book, texts = CalamineWorkbook.from_filelike(io.BytesIO(sys.stdin.buffer.read())), {}
    for about in book.sheets_metadata:
        if about.typ == SheetTypeEnum.WorkSheet:
            rows = book.get_sheet_by_name(about.name).to_python(skip_empty_area=False)
            texts[about.name] = "".join("\t".join(map(_cell, row)) + "\n" for row in rows)
    sys.stdout.write(json.dumps(texts))


if __name__ == "__main__":
    _convert()
