"""How a CSV file is laid out: its separator, its header and its first row of data."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from rigd.logs.cells import bare, decimal_mark, is_missing, is_number
from rigd.logs.times import is_time

#: In the order of trust: a comma or a blank may also stand inside a value.
_SEPARATORS = "\t;|, "
_SAMPLE_ROWS, _SAMPLE_CHARACTERS = 1000, 300_000
_MOST_LINES_IN_A_CELL = 20
_LINE = re.compile(r"[^\n]*\n|[^\n]+")
#: A spreadsheet's #N/A or #REF! is a cell.
_COMMENT = re.compile(r"\s*(?:#(?!N/?[AV]\b|[A-Z/0]{3,6}[!?])|//)+\s*")
_UNIT = re.compile(
    r"[(\[].*[)\]]|-|%|°.?|deg ?[cf]|[cfkw]|m?[sva]|sec(onds?)?|min(utes?)?|h|[khm]?pa|m?bar[ag]?"
    r"|psi[ag]?|\S+/\S+|hh:mm\S*|rpm|[cm]?m",
    re.IGNORECASE,
)

Row = tuple[int, list[str]]


class BadLayout(Exception):
    """The text is no table."""


@dataclass(frozen=True)
class Layout:
    separator: str
    #: The line number of the first row of data.
    first_line: int
    #: The rows that may hold the columns' names, the likeliest first.
    headers: list[list[str]]
    units: list[str]
    width: int
    #: The decimal mark, if the first rows show it.
    decimal: str | None


def rows(text: str, separator: str, comments: bool = False) -> Iterator[Row]:
    """Each row that is not empty, with its line number. `comments` gives those, negated, too."""
    remarks = set[int]()

    def lines() -> Iterator[str]:
        for number, found in enumerate(_LINE.finditer(text), 1):
            line = found[0]
            if remark := _COMMENT.match(line):
                line = line[remark.end() :].replace('"', "") if comments else ""
                if comments:
                    remarks.add(number)
            yield line.replace("\t", " ").strip() if separator == " " else line

    reader = csv.reader(lines(), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num - line > _MOST_LINES_IN_A_CELL:
                raise BadLayout(f"line {line}: a quotation mark is never closed; remove it")
            if "".join(cells).strip():
                yield -line if line in remarks else line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise BadLayout(
            f"line {line}: a cell does not end; look for a quotation mark that is never closed"
        ) from None


def is_value(cell: str) -> bool:
    return is_number(cell) or is_time(cell)


def filled_width(cells: list[str]) -> int:
    return next((i + 1 for i in reversed(range(len(cells))) if cells[i].strip()), 0)


def find_layout(text: str) -> Layout:
    """Raises `BadLayout`."""
    head = text[:_SAMPLE_CHARACTERS]
    if "\0" in head.rstrip("\0") or head.startswith("PK\x03\x04"):
        raise BadLayout("is not text; export the sheet as CSV")
    declared = re.match(r'"?sep=(.)', head, re.IGNORECASE)
    separators = [s for s in _SEPARATORS if not declared or s == declared[1]] or list(_SEPARATORS)
    samples, scores, faults = {}, {}, []
    for separator in separators:
        try:
            sample = list(islice(rows(head, separator, comments=True), _SAMPLE_ROWS))
        except BadLayout as fault:
            faults.append(fault)
            continue
        values = [[line > 0 and is_value(cell) for cell in cells] for line, cells in sample]
        samples[separator] = sample, values
        scores[separator] = sum(
            sum(flags) / sum(not is_missing(cell) for cell in cells)
            for (_, cells), flags in zip(sample, values, strict=True)
            if sum(flags) >= 2
        )
    if not any(scores.values()):
        if faults:
            raise faults[0]
        raise BadLayout(
            "has no rows of numbers separated by commas, semicolons or tabs"
            if text.strip()
            else "is empty"
        )
    separator = next(s for s, score in scores.items() if score > 0.6 * max(scores.values()))
    return _lay_out(separator, *samples[separator])


def _lay_out(separator: str, sample: list[Row], values: list[list[bool]]) -> Layout:
    data = [i for i, flags in enumerate(values) if sum(flags) >= 2]
    counts = Counter(column for i in data for column, flag in enumerate(values[i]) if flag)
    numeric = [column for column, count in counts.items() if 2 * count >= len(data)]

    def words(i: int) -> int:
        """How many of the columns of numbers have text in this row."""
        cells = sample[i][1]
        return sum(c < len(cells) and not (values[i][c] or is_missing(cells[c])) for c in numeric)

    first = next((i for i in data if not words(i)), data[0])
    titles = [i for i in range(len(sample)) if words(i) >= max(2, len(numeric) - 1)]
    # A line of settings above the header may look like data.
    late = [i for i in titles if i > first and sample[i][0] > 0 and sum(d < i for d in data) <= 5]
    if late and late[-1] < data[-1] and not any(i < first for i in titles):
        first = next(i for i in data if i > late[-1])
    above = [i for i in reversed(range(first)) if words(i) > sum(values[i])]
    wide = [i for i in above if i in titles or 2 * words(i) > len(numeric) > 1]
    wide.sort(key=lambda i: (sample[i][0] < 0, i not in titles))
    units: list[str] = []
    if len(wide) > 1 and _are_units(sample[wide[0]][1]):
        units = [bare(cell).strip("()[]") for cell in sample[wide.pop(0)][1]]
    # Rows under the header that have a slip or a gap in them are data too.
    while wide and first > wide[0] + 1 and (any(values[first - 1]) or sample[first - 1][0] < 0):
        first -= 1
    headers = [[" ".join(bare(cell).split()) for cell in sample[i][1]] for i in wide]
    body = [cells for line, cells in sample[first:] if line > 0]
    usual = Counter(map(filled_width, body)).most_common(1)[0][0]
    return Layout(
        separator=separator,
        first_line=abs(sample[first][0]),
        headers=headers,
        units=units,
        width=filled_width(headers[0]) if headers else usual,
        decimal=decimal_mark(cell for cells in body for cell in cells),
    )


def _are_units(cells: list[str]) -> bool:
    texts = [bare(cell) for cell in cells if bare(cell)]
    return 2 * sum(len(text) < 20 and bool(_UNIT.fullmatch(text)) for text in texts) > len(texts)
