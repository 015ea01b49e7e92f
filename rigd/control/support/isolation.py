"""A plug-in's controller works on copies.

The mappings of a sample are shared with the guards, the telemetry and the record, and those of the
context with the clamp. Built-in controllers change none of them, and are spared the copying.
"""

from copy import copy
from dataclasses import replace
from functools import cache
from types import MappingProxyType
from typing import Any, Self

from rigd.control.base import Context, Controller, Now, Start, Values

_OF_THE_RIG = (
    "sensors", "setpoints", "limits", "rates", "sections", "units", "stage_lags", "gaps",
    "steerable", "goals",
)  # fmt: skip


def _own_now(now: Now) -> Now:
    return Now(*map(dict, now))


def _own_start(how: Start) -> Start:
    return how._replace(slopes=dict(how.slopes))


def _own_context(context: Context) -> Context:
    """`intervals` is renewed in every sample, so it is a read-only view."""
    copies: dict[str, Any] = {name: copy(getattr(context, name)) for name in _OF_THE_RIG}
    return replace(context, **copies, intervals=MappingProxyType(context.intervals))


@cache
def isolated(kind: type[Controller]) -> type[Controller]:
    """`kind` itself if it is built in, and else a subclass that copies what goes in and out."""
    if kind.__module__.startswith("rigd.control."):
        return kind

    class Isolated(kind):  # type: ignore[valid-type, misc]
        def __init__(self, params: Any, context: Context) -> None:
            super().__init__(params, _own_context(context))

        def start(self, now: Now, how: Start) -> None:
            super().start(_own_now(now), _own_start(how))

        def inherit(self, old: Self, now: Now, how: Start) -> None:
            super().inherit(old, _own_now(now), _own_start(how))

        def step(self, now: Now) -> dict[str, float]:
            return dict(super().step(_own_now(now)))

        def applied(self, outputs: Values, cut: Values) -> None:
            super().applied(dict(outputs), dict(cut))

        def terms(self) -> dict[str, float]:
            return dict(super().terms())

        def learnt(self) -> dict[str, float]:
            return dict(super().learnt())

        def recall(self, learnt: Values) -> None:
            super().recall(dict(learnt))

        def unmet(self, error: float, cut: Values) -> Any:
            return super().unmet(error, dict(cut))

        def resting_setpoint(self, now: Now, how: Start) -> Any:
            return super().resting_setpoint(_own_now(now), _own_start(how))

        def allocate(self, effort: float, now: Now) -> Any:
            return super().allocate(effort, _own_now(now))

    Isolated.__name__ = Isolated.__qualname__ = kind.__name__  # Error messages name the class.
    return Isolated
