"""Numbers as instruments write them. One that merely stands in an error's text is none."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from regex import Match

from drivers.channel import Bad
from drivers.patterns import TooSlow, compiled
from rigspec.declare import shown

_NUMBER = r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d{1,3})?"
_WITH_UNIT = re.compile(rf"({_NUMBER})((?:[^\W\d_]|[%°])(?:[^\W\d_]|[%°/³]){{0,6}})?")
_FIELDS = re.compile(r"\s*[,;]\s*|\s+")
_SIGN_APART = re.compile(r"(?<![\w.+-])([+-]) +(?=[\d.])")
_COMMA = re.compile(r"[+-]?\d+,\d+")
_ERROR_WORD = re.compile(
    r"(?<![a-z])(?:err(?:or|no)?s?|fault|fail\w*|invalid|illegal|unknown|undefined|bad|nak|nok|"
    r"not|alarm|warning|exception|denied|refused|busy|time-?out|open|short(?:ed)?|broken|"
    r"(?:over|under)(?:load|range|flow)?|ovl?d|ol|out of)(?![a-z])",
    re.IGNORECASE,
)
#: SCPI's `-113,"Undefined header"`, a bare code such as `E01` or `E 5`, and a question mark.
_ERROR_FORM = re.compile(r"""[+-]?\d+\s*,\s*"|\W?ER?[ :=_-]*\d+$|\?""", re.IGNORECASE)
#: SCPI sends 9.9E37 for an overload, and 9.91E37 for no reading.
_OVERLOAD = 9e37
_LONGEST_UNIT = 6
_WORDS = {"on": 1.0, "true": 1.0, "off": 0.0, "false": 0.0}


class Number(NamedTuple):
    value: float
    #: What its last digit counts, and at most 1.
    digit: float

    def agrees(self, sent: float, tolerance: float | None = None) -> bool:
        """A device may round or cut what it was sent to the digits that it shows."""
        allowed = 0.999 * self.digit if tolerance is None else tolerance
        return abs(self.value - sent) <= max(allowed, 1e-6 * abs(sent))


def is_error(reply: str) -> bool:
    return bool(_ERROR_WORD.search(reply) or _ERROR_FORM.match(reply))


def judged(value: float, fault_values: Sequence[float] = ()) -> float | Bad:
    if not math.isfinite(value):
        return Bad("not-finite", f"the device sends {value}")
    if value in fault_values:
        return Bad("fault", f"the device sends its fault value {value:g}")
    if abs(value) >= _OVERLOAD:
        return Bad("fault", f"the device sends {value:g}, which means overload or no reading")
    return value


def read_number(
    reply: str,
    field: int | None = None,
    pattern: str | None = None,
    fault_values: Sequence[float] = (),
) -> Number | Bad:
    reply = reply.strip()
    try:
        found = compiled(pattern).search(reply) if pattern else None
    except TooSlow as error:
        return Bad("fault", f"on its reply {shown(reply)}, {error}")
    if _is_error_for(reply, pattern, found):
        return Bad("fault", f"the device replies {shown(reply)}")
    if pattern:
        token = (found[1] or "").strip() if found else ""
        token = _SIGN_APART.sub(
            r"\1", token.replace(",", ".") if _COMMA.fullmatch(token) else token
        )
        lack = "no number where `pattern` looks"
    elif field:
        token = "".join(_FIELDS.split(_SIGN_APART.sub(r"\1", reply))[field - 1 : field])
        token, lack = re.split("[=:]", token)[-1], f"no number in field {field}"
    else:
        token, lack = _first(reply), "no plain number; see the keys `field` and `pattern`"
    if token.lower() in _WORDS:
        return Number(_WORDS[token.lower()], 1.0)
    if token.lower().lstrip("+-") in ("nan", "inf"):
        return Bad("not-finite", f"the device sends {token}")
    if not (number := _WITH_UNIT.fullmatch(token)) or number[2] in ("e", "E"):
        return Bad("fault", f"its reply {shown(reply)} has {lack}")
    if isinstance(value := judged(float(number[1]), fault_values), Bad):
        return value
    digits, _, exponent = number[1].lower().partition("e")
    return Number(value, 10.0 ** min(int(exponent or 0) - len(digits.partition(".")[2]), 0))


def _is_error_for(reply: str, pattern: str | None, found: Match[str] | None) -> bool:
    """A pattern knows its device: `T=25.3 ERR=0` is a reading, and `ERR 5` is none."""
    if not (pattern and found):
        return is_error(reply)
    if found.start() < found.start(1):  # It has matched a label of its own.
        return False
    word = _ERROR_WORD.search(reply)
    before = word and word.start() < found.start(1)
    return bool(before or _ERROR_FORM.match(reply) or (word and "." not in (found[1] or "")))


def _first(reply: str) -> str:
    """The first number, in a reply that looks like a reading.

    That has at most one word before the number. A whole number could be an error's code, so its
    label must end in `=` or `:`, and at most a unit may follow it.
    """
    if _COMMA.fullmatch(reply):  # Two fields, or a decimal comma.
        return ""
    tokens = _FIELDS.split(re.sub(r"\s*[=:]\s*", "= ", _SIGN_APART.sub(r"\1", reply)))
    labelled = len(tokens) > 1 and not _WITH_UNIT.fullmatch(tokens[0])
    number, *rest = tokens[labelled:]
    if "." in number:
        return number
    words = [token for token in rest if not _WITH_UNIT.fullmatch(token) and token[-1:] != "="]
    if len(words) > 1 or any(len(word) > _LONGEST_UNIT for word in words):
        return ""
    return "" if labelled and not tokens[0].endswith("=") else number
