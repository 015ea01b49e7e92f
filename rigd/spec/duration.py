"""Lengths of time as users write them: seconds, or a text such as "90s", "20min" or "1h30min"."""

import re
from decimal import Decimal

EXAMPLES = 'seconds, or a time such as "90s", "20min", "1.5h" or "14d"'

_UNITS = {
    **dict.fromkeys(("ms",), Decimal("0.001")),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), Decimal(1)),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), Decimal(60)),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), Decimal(3600)),
    **dict.fromkeys(("d", "day", "days"), Decimal(86400)),
}
_NUMBER = r"(?:[0-9]{1,15}(?:\.[0-9]{0,20})?|\.[0-9]{1,20})(?:[eE][+-]?[0-9]{1,2})?"
_PART = re.compile(rf"({_NUMBER})\s*({'|'.join(_UNITS)})(?![a-z])\s*")


def time_of(tick: float, period: float) -> float:
    """Seconds since tick 0, to the nanosecond. It rounds as numpy does: `round(t, 9)` would go by
    way of text, which on cold caches takes longer than a controller's step.
    """
    return round(tick * period * 1e9) / 1e9


def with_unit(text: str) -> float | None:
    """The seconds in a text such as "20min". None for any other text, a bare number included."""
    text, at = text.strip(), 0
    parts: list[tuple[Decimal, Decimal]] = []
    while part := _PART.match(text, at):
        if parts and _UNITS[part[2]] >= parts[-1][1]:
            return None
        parts.append((Decimal(part[1]), _UNITS[part[2]]))
        at = part.end()
    # Decimal makes "1.1h" exactly 3960 s, which floats do not.
    return float(sum(count * unit for count, unit in parts)) if parts and at == len(text) else None


def seconds(text: str | float) -> float:
    """A time from the command line, where a bare number is seconds. Raises `ValueError`."""
    if not isinstance(text, str):
        return float(text)
    found = float(text) if re.fullmatch(_NUMBER, text.strip()) else with_unit(text)
    if found is None:
        raise ValueError(f"{text[:60]!r} is not a time; give {EXAMPLES}")
    return found


def in_seconds(value: object) -> object:
    """With each time turned into seconds, also in a list or table. The rest is left to validate."""
    if isinstance(value, list):
        return [_converted(each) for each in value]
    if isinstance(value, dict):
        return {key: _converted(each) for key, each in value.items()}
    return _converted(value)


def _converted(value: object) -> object:
    found = with_unit(value) if isinstance(value, str) else None
    return value if found is None else found


def in_words(time: float) -> str:
    """A time for people, such as "45 s", "20 min" or "1 h 30 min". `seconds` reads it back."""
    if time < 59.5:
        return f"{time:.2g} s"
    units = (("d", 86400, "h", 3600), ("h", 3600, "min", 60), ("min", 60, "s", 1))
    large, size, small, step = next(u for u in units if round(time / u[3]) * u[3] >= u[1])
    whole, rest = divmod(round(time / step), size // step)
    return f"{whole} {large}" + (f" {rest} {small}" if rest else "")
