"""Build a model from its section, in the names and units of a rig's channels."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from rigd.spec.declare import Declared, Invalid, Problem, collecting, param, parse, unknown
from rigd.spec.units import Conversion, conversion
from simplant.model import Model, Vector, Wrapper
from simplant.models import MODELS
from simplant.transfer import Transfer


class ModelSection(Declared):
    """The keys that every model has, beside its own."""

    type: str = param("The kind of model.")
    signals: dict[str, str] = param("Model signal = channel, where their names differ.", {})


class _Levels(Declared):
    values: dict[str, float]


def kind_of(section: Mapping[str, Any]) -> type[Model]:
    """`Model` itself for a type that is unknown, which `bind` will report."""
    try:
        return MODELS.find(section.get("type"))
    except Invalid:
        return Model


def overlay(section: Mapping[str, Any], keys: Mapping[str, Any]) -> dict[str, Any]:
    return kind_of(section).overlay(section, keys)


def bind(
    section: Mapping[str, Any], units: Mapping[str, str], also_known: Iterable[str] = ()
) -> Model:
    """The model of a `[model]` section. `units` has the unit of each channel."""
    cls = MODELS.find(section.get("type"))
    shared = {key: section[key] for key in ModelSection.model_fields if key in section}
    own = {key: section[key] for key in cls.Params.model_fields if key in section}
    rest = {key: value for key, value in section.items() if key not in shared | own}
    problems: list[Problem] = []
    model = None
    with collecting(problems):
        model = cls(parse(cls.Params, own))
    inputs = list(getattr(model or cls, "inputs", rest))
    known = [*ModelSection.model_fields, *cls.Params.model_fields, *inputs, *also_known]
    problems += [Problem(key, unknown("key", key, known)) for key in rest if key not in inputs]
    if problems or model is None:
        raise Invalid(*problems)
    try:
        levels = parse(_Levels, {"values": rest}).values
    except Invalid as error:
        found = (p._replace(key=p.key.removeprefix("values.")) for p in error.problems)
        raise Invalid(*found) from None
    model.nominal = [levels.get(n, old) for n, old in zip(inputs, model.nominal, strict=True)]
    return _in_channels(model, parse(ModelSection, shared).signals, units)


def _in_channels(model: Model, signals: Mapping[str, str], units: Mapping[str, str]) -> Model:
    own = {**model.inputs, **model.outputs}
    problems = []
    for signal, channel in signals.items():
        if signal not in own:
            problems.append(Problem(f"signals.{signal}", unknown("signal", signal, own)))
        elif channel not in units:
            problems.append(Problem(f"signals.{signal}", unknown("channel", channel, units)))
    names = {signal: signals.get(signal, signal) for signal in own}
    if len(set(names.values())) < len(names):
        problems.append(Problem("signals", "two signals share a channel; give each its own"))
    scales = {}
    for signal, channel in names.items():
        try:
            scales[signal] = conversion(units.get(channel, ""), own[signal])
        except ValueError as error:
            problems.append(Problem("", f"the unit of channel {channel}: {error}"))
    if problems:
        raise Invalid(*problems)
    same = all(scale == Conversion() for scale in scales.values())
    bound = model if same else _Converted(model, scales)
    bound.inputs, bound.outputs = (
        {names[signal]: units.get(names[signal]) or own[signal] for signal in group}
        for group in (model.inputs, model.outputs)
    )
    return bound


class _Converted(Wrapper):
    """A model whose inputs and outputs are in other units. Its state is unchanged."""

    def __init__(self, model: Model, scales: Mapping[str, Conversion]) -> None:
        super().__init__(model)
        self._in = [scales[name] for name in model.inputs]
        self._out = [scales[name] for name in model.outputs]
        self.nominal = [(u - o) / f for u, (f, o) in zip(model.nominal, self._in, strict=True)]

    def _taps(self, v: Vector) -> list[float]:
        scales = (self._in[index] for index, _ in self.taps)
        return [factor * value + offset for value, (factor, offset) in zip(v, scales, strict=True)]

    def _levels(self, levels: Mapping[int, float]) -> dict[int, float]:
        return {i: self._out[i].factor * y + self._out[i].offset for i, y in levels.items()}

    def output(self, x: Vector, v: Vector) -> list[float]:
        y = self._model.output(x, self._taps(v))
        return [(value - o) / f for value, (f, o) in zip(y, self._out, strict=True)]

    def transfer(self, input: int, output: int) -> Transfer | None:
        inner = self._model.transfer(input, output)
        ratio = self._in[input].factor / self._out[output].factor
        return inner and replace(inner, gain=inner.gain * ratio)

    def rate(self, x: Vector, v: Vector, output: int, order: int = 1) -> float:
        if order == 0:
            return self.output(x, v)[output]
        return self._model.rate(x, self._taps(v), output, order) / self._out[output].factor
