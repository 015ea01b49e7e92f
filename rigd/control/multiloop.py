"""Several controllers side by side, each on its own actuators."""

from collections.abc import Iterator, Sequence
from typing import Any, Self

from rigd.control.base import Context, Controller, Now, Section, Start, Values
from rigd.control.registry import build
from rigd.control.stability import loop_warnings
from rigspec.declare import Invalid, Problem, invalid, param, unknown
from simplant.analysis import linearise


class MultiloopParams(Section):
    loops: list[str] = param("Other controllers of this rig.", wiring=True, min_length=1)

    def members(self) -> Sequence[str]:
        return self.loops


class Multiloop(Controller):
    """It has no parameters of its own: retune a loop by that loop's name."""

    Params = MultiloopParams

    def __init__(self, params: MultiloopParams, context: Context) -> None:
        self.params, self.context = params, context
        self.measures, self.drives, self.reads = [], [], []
        self._loops: dict[str, Controller] = {}
        for name in params.loops:
            section = context.sections.get(name)
            if section is None:
                message = unknown("controller", name, context.sections)
                raise invalid("loops", message, needs=f"controllers.{name}")
            if section.members():
                raise invalid("loops", f"{name} is a multiloop itself; list its loops here")
            try:
                loop = build(section, context)
            except Invalid:
                message = f"controller {name} has errors"
                raise invalid("loops", message, needs=f"controllers.{name}") from None
            if twice := set(loop.drives) & set(self.drives):
                raise invalid("loops", f"two loops drive {min(twice)}; each needs its own actuator")
            self._loops[name] = loop
            self.measures += loop.measures
            self.drives += loop.drives
            self.reads += loop.reads

    def start(self, now: Now, how: Start) -> None:
        for loop in self._loops.values():
            loop.start(now, how)

    def inherit(self, old: Self, now: Now, how: Start) -> None:
        for name, before in old._loops.items():
            if before.params == self._loops[name].params:
                self._loops[name] = before
            else:
                self._loops[name].inherit(before, now, how)

    def step(self, now: Now) -> dict[str, float]:
        demand: dict[str, float] = {}
        for loop in self._loops.values():
            demand |= loop.step(now)
        return demand

    def applied(self, outputs: Values, cut: Values) -> None:
        for loop in self._loops.values():
            loop.applied(outputs, cut)

    def terms(self) -> dict[str, float]:
        loops = self._loops.items()
        return {f"{name}.{key}": v for name, loop in loops for key, v in loop.terms().items()}

    def loops(self) -> list[tuple[str, list[str]]]:
        return [pair for loop in self._loops.values() for pair in loop.loops()]

    def warnings(self) -> Iterator[Problem]:
        context = self.context
        linear = [(loop, law) for loop in self._loops.values() if (law := loop.linear())]
        try:
            model, point = context.need_model(), context.operating_point()
            inputs = [context.position(loop.drives[0]) for loop, _ in linear]
            outputs = [context.position(loop.measures[0]) for loop, _ in linear]
            paths = [[linearise(model, point, u, y) for u in inputs] for y in outputs]
        except ValueError:  # The loops need no model, and there is none of them all.
            return
        if linear:
            yield from loop_warnings("loops", paths, [law for _, law in linear], context.period)

    def accept(self, ticket: str, result: Any) -> None:
        for loop in self._loops.values():
            loop.accept(ticket, result)
