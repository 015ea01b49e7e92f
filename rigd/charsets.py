"""Which encoding a text is in that is not Unicode."""

import contextlib
import re
from collections.abc import Iterator, Sequence

_HIGH = re.compile(rb"[\x80-\xff]+")
#: Besides letters, what Western text has.
_WESTERN = "°µ²³±×÷§·–—‘’“”„…€£©®™«»¼½¾\xa0"
#: Each has a pair of bytes for most characters. The first byte of those in daily use is in these.
_COMMON = {
    "cp932": [(0x81, 0x83), (0x88, 0x98)],
    "gb18030": [(0xA1, 0xA3), (0xB0, 0xD7)],
    "cp950": [(0xA1, 0xC6)],
    "euc_jp": [(0xA1, 0xA5), (0xB0, 0xCF)],
    "cp949": [(0xA1, 0xA3), (0xB0, 0xC8)],
}
_SAMPLE = 100_000


def candidates(data: bytes, words: Sequence[str] = ()) -> list[str]:
    """The likeliest first: one in which these words stand in it, or whose characters are common."""
    start = found.start() if (found := _HIGH.search(data)) else 0
    head = data[start : start + _SAMPLE]
    head = head[: head.rfind(b"\n") + 1] if len(head) == _SAMPLE else head
    foreign = [word for word in words if not word.isascii()]
    scores = {}
    for name, text in _readings(head):
        share = _western(head) if name == "cp1252" else _common(text, name)
        before = data[max(start - 200, 0) : start].decode("ascii")
        scores[name] = sum(word in before + text for word in foreign), share
    return sorted(scores, key=scores.__getitem__, reverse=True)


def _readings(data: bytes) -> Iterator[tuple[str, str]]:
    for name in ("cp1252", *_COMMON):
        with contextlib.suppress(UnicodeDecodeError):
            yield name, data.decode(name)


def _western(data: bytes) -> float:
    """Its accents stand alone or in pairs. Otherwise it still beats a reading with rare signs."""
    runs = [run.decode("cp1252") for run in _HIGH.findall(data)]
    plain = sum(len(run) < 3 and all(c.isalpha() or c in _WESTERN for c in run) for run in runs)
    return 1.0 if plain >= 0.9 * len(runs) else 0.7


def _common(text: str, name: str) -> float:
    codes = [character.encode(name, "replace") for character in text if not character.isascii()]
    lowest = 0xA1 if name in ("gb18030", "cp949") else 0x40

    def is_common(code: bytes) -> bool:
        if len(code) == 1:  # Half-width katakana, which GBK's bytes also look like.
            return False
        return code[1] >= lowest and any(low <= code[0] <= high for low, high in _COMMON[name])

    if name == "cp932" and any(map(is_common, codes)):
        codes = [code for code in codes if len(code) > 1]
    return sum(map(is_common, codes)) / max(len(codes), 1)
