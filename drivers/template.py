"""A message with one place for a number, such as `OUT_SP_00 {:.2f}`."""

import math
import re
from decimal import Decimal

from drivers.channel import Resolution
from rigspec.declare import shown

#: Other braces stand for themselves, as in JSON.
_PLACE = re.compile(r"""\{(?:0|value)?(?::([^{}"]*))?\}""")
_FORMAT = re.compile(r">?[+ ]?0?\d{0,2}(?:[dxX]|(?:\.(\d{1,2}))?([fFeEgG]))|")
_EXAMPLES = "{}, {:.2f}, {:d}, {:.3e} or {:04X}"


def has_place(text: str) -> bool:
    return bool(_PLACE.search(text))


class Template(Resolution):
    """As a `Resolution` it lets the clamp choose only numbers that the format writes exactly.

    Raises `ValueError`.
    """

    name, remedy = "format", "the format"

    def __init__(self, text: str) -> None:
        if len(places := list(_PLACE.finditer(text))) != 1:
            raise ValueError(f"{shown(text)} needs just one place for the value: {_EXAMPLES}")
        self._spec = places[0][1] or ""
        if not (parts := _FORMAT.fullmatch(self._spec)):
            raise ValueError(f"{places[0][0]} is no format of a number; use {_EXAMPLES}")
        ends = text[: places[0].start()], text[places[0].end() :]
        if "{{" in text:  # As Python would have them.
            ends = (ends[0].replace("{{", "{").replace("}}", "}"), ends[1].replace("}}", "}"))
        self._before, self._after = ends
        self._hex, self._whole = self._spec.endswith(("x", "X")), bool(self._spec and not parts[2])
        if self._whole or parts[2] in ("f", "F"):
            self.step = 1.0 if self._whole else 10.0 ** -int(parts[1] or 6)
        if self._hex:
            self.span = 0.0, math.inf

    def number(self, value: float) -> str:
        if self._whole:
            return format(round(value), self._spec)
        if not self._spec:  # Few instruments take an exponent, or seventeen digits.
            return format(Decimal(f"{value + 0.0:.9g}"), "f")
        return format(float(format(value, self._spec)) + 0.0, self._spec)  # Never -0.00.

    def _value(self, number: str) -> float:
        return float(int(number, 16) if self._hex else number)

    def nearest(self, value: float) -> float:
        return self._value(self.number(min(max(value, self.span[0]), self.span[1])))

    def around(self, text: str) -> str:
        return self._before + text + self._after

    def render(self, value: float) -> str:
        return self.around(self.number(value))

    def inner(self, message: str) -> str | None:
        """What stands in the value's place, if the message is of this form."""
        form = f"{re.escape(self._before)}(.+){re.escape(self._after)}"
        return found[1] if (found := re.fullmatch(form, message, re.DOTALL)) else None

    def parse(self, message: str) -> float | None:
        try:
            value = self._value(self.inner(message) or "")
        except (ValueError, OverflowError):
            return None
        return value if math.isfinite(value) else None
