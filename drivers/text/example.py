"""A line that a regular expression matches, for an emulated instrument to reply with."""

import re
from collections.abc import Iterator

_TOKEN = re.compile(
    r"\(\?(?:P<\w+>|:)|\(\?[a-z]+\)|\[\^?\]?(?:\\.|[^]\\])*\]|\\x..|\\.|\{\d*,?\d*\}|.", re.DOTALL
)
_LIKELY = "0A ,+-.x" + "".join(map(chr, range(255, -1, -1)))


def example(pattern: str) -> str:
    """Each choice is its first, and each repeat its fewest. It may not match an intricate one."""
    return _sequence(iter(_TOKEN.findall(pattern)))


def _sequence(tokens: Iterator[str]) -> str:
    """Up to the end of the group."""
    parts: list[str] = []
    first, repeated = None, False
    for token in tokens:
        was_repeated, repeated = repeated, False
        if token == ")":
            break
        if token == "|":
            first = "".join(parts) if first is None else first
        elif token in ("*", "?", "+") or re.fullmatch(r"\{\d*,?\d*\}", token):
            if parts and not was_repeated:
                times = 1 if token == "+" else int(token[1:-1].partition(",")[0] or 0)
                parts[-1] *= min(times, 100)
            repeated = True
        elif token.startswith("(") and not token.endswith(")"):
            parts.append(_sequence(tokens))
        else:
            parts.append(next((each for each in _LIKELY if re.fullmatch(token, each)), ""))
    return "".join(parts) if first is None else first
