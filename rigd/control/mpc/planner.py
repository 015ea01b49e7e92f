"""The best inputs over the horizon, as a small dense quadratic programme.

The cost is the integral of (error + response * its slope) squared, which is nothing for an error
that fades at the wanted rate, and of the inputs' slopes squared. Limits and rates are hard. Each
`keep` has one slack and no rows within the dead time, so there is always a solution.

Unknowns are the inputs at the knots, less the present ones, as shares of their ranges.
"""

import math
from collections.abc import Sequence
from ctypes import c_int
from functools import lru_cache
from typing import NamedTuple

import daqp
import numpy as np
from numpy.typing import NDArray

from rigd.control.base import clip, listed
from rigd.control.mpc.design import Design
from rigd.control.mpc.dynamics import Array, Dynamics, Linearisation
from rigd.control.mpc.estimator import Estimator
from rigd.control.mpc.params import MpcParams
from simplant.linalg import finite, singular

#: The solver's work is bounded by this count and not by a clock, so that a replay is exact.
MOST_ITERATIONS = 400
#: Inputs that are still within a longer delay count in so many groups.
_GROUPS = 48
#: What a bound's violation costs beside an error of that size.
_SLACK_COST = 1e4
#: Spare actuators go to where they are preferred within about so many responses.
_SPARE_TIME = 4.0
_FAR = 1e20
#: How daqp marks an equality.
_EQUALITY = 5


class MovePlan(NamedTuple):
    knots: Array
    #: By actuator: the present input. By actuator and knot: the unknowns.
    applied: list[float]
    shares: Array

    def first(self, spans: Sequence[float]) -> list[float]:
        shares, step = self.shares.tolist(), len(self.knots)
        return [u + spans[j] * shares[j * step] for j, u in enumerate(self.applied)]

    def at(self, samples: float | Array, spans: Sequence[float]) -> list[Array]:
        """By actuator: its inputs at these times."""
        rows = zip(self.applied, spans, self.shares.reshape(len(spans), -1), strict=True)
        return [np.asarray(u + span * np.interp(samples, self.knots, row)) for u, span, row in rows]


class NoSolution(ArithmeticError):
    pass


def solve(
    cost: Array, linear: Array, rows: Array, upper: Array, lower: Array, equal: int = 0
) -> Array:
    """The first bounds are on the unknowns themselves. The last `equal` rows are equalities.

    daqp reports success for a problem with NaN in it, so its data and its answer are checked.
    `cost` and `rows` must be finite already.
    """
    if not math.isfinite(linear.dot(linear) + upper.dot(lower)):
        raise NoSolution("its problem is not finite")
    sense = np.array([0] * (len(upper) - equal) + [_EQUALITY] * equal, c_int) if equal else None
    found, _, flag, _ = daqp.solve(
        cost, linear, rows, upper, lower, sense, iter_limit=MOST_ITERATIONS, primal_tol=1e-9
    )
    if flag < 1 or not _within(solution := np.asarray(found), lower, upper, 1e-5):
        raise NoSolution(f"its solver fails (daqp {flag})")
    return solution


def _within(values: Array, lower: Array, upper: Array, tolerance: float = 0.0) -> bool:
    """Of the first bounds. NaN is not. For so few numbers, lists are quicker than arrays."""
    for value, low, high in zip(values.tolist(), lower.tolist(), upper.tolist(), strict=False):
        if not low - tolerance <= value <= high + tolerance:
            return False
    return True


@lru_cache(maxsize=256)
def _queue(delay: float) -> tuple[Array, list[int], Array]:
    """The changes of an input that are still within its delay, in groups.

    Returns in how many samples each group arrives, the ages of the past inputs that bound the
    groups, and the matrix from the present input and those past ones to each group's change.
    """
    whole, share = int(delay), delay % 1
    edges = np.unique(np.linspace(0, whole + 2, _GROUPS + 1).astype(int))
    ages = np.maximum(whole - np.array([edges, edges - 1]), -1)
    used = np.unique(ages if share else ages[0])
    levels = (1 - share) * (ages[0, :, None] == used) + share * (ages[1, :, None] == used)
    return (edges[:-1] + edges[1:] - 1) / 2, used[1:].tolist(), np.diff(levels, axis=0)


class MovePlanner:
    def __init__(self, params: MpcParams, dynamics: Dynamics, design: Design) -> None:
        context, outputs = dynamics.context, dynamics.names
        self._dynamics, self._design, names = dynamics, design, listed(params.drive)
        self._keep = [(outputs.index(name), low, high) for name, (low, high) in params.keep.items()]
        self.goals = len(weights := design.error_weights)
        preferred = [dynamics.effect(j, params.prefer.get(u, 0.0)) for j, u in enumerate(names)]
        self._preferred = np.clip(preferred, dynamics.low, dynamics.high)
        rates = np.array([context.rates[name] * context.period for name in names])
        knots, drives = design.knots, len(dynamics.inputs)
        self._lengths = np.diff(knots, prepend=-1.0)
        self._size = drives * len(knots)
        #: From the unknowns to their moves, and how large those may be.
        self._moves = np.kron(np.eye(drives), np.eye(len(knots)) - np.eye(len(knots), k=-1))
        most = (rates[:, None] / dynamics.span[:, None] * self._lengths).ravel()
        self._limited = np.isfinite(most)
        self._limited[:: len(knots)] = False
        self._most = most[self._limited]
        #: By actuator: its range, and its largest first move.
        self._drives: list[list[float]] = np.column_stack([dynamics.span, rates]).tolist()
        self._output_weights = np.sqrt(weights) / design.scales[: self.goals]
        #: The inputs could not follow a set-point after the last knot, and trying to would
        #: disturb them now.
        self._ahead = np.minimum(design.points - design.points[0], knots[-1])
        self._previewed = np.zeros(0), np.zeros(0)
        self._built_for: tuple[Linearisation, Array] | None = None

    def build(self, slopes: Linearisation, delays: Array, gains: Array) -> None:
        """In a flat region it plans with the slopes of the operating point, and so moves on."""
        design, dynamics = self._design, self._dynamics
        driven = dynamics.driven
        self.points = points = design.points + np.floor(delays[driven].min()) - design.points[0]
        self._slopes, responses = slopes, slopes.responses(points[-1])
        if (costs := design.move_costs(responses, dynamics)) is None:
            self._slopes = design.slopes.sampled_at(dynamics.step)
            responses = self._slopes.responses(points[-1])
            costs = design.move_costs(responses, dynamics)
        if costs is None:
            raise NoSolution("its actuators have no effect")
        #: By actuator: the cost of crossing its whole range in one sample.
        self.move_costs: list[float] = costs.tolist()
        outputs, knots = len(slopes.c), design.knots
        drift = responses.at(responses.drift, points).transpose(1, 0, 2)
        held = np.zeros((outputs * len(points), len(dynamics.model.inputs)))
        columns = [drift.reshape(len(held), -1), np.eye(outputs).repeat(len(points), axis=0), held]
        effect, queued = np.zeros((outputs, len(points), len(dynamics.inputs), len(knots))), []
        for tap, delay in enumerate(delays.tolist()):
            if delay:
                source, (middles, ages, changes) = dynamics.model.taps[tap][0], _queue(delay)
                steps = responses.at(responses.step[:, :, tap], points[:, None] - middles)
                own = gains[tap] * steps.transpose(2, 0, 1).reshape(len(held), -1) @ changes
                held[:, source] += own[:, 0]
                columns.append(own[:, 1:])
                queued += [(source, age) for age in ages]
            if driven[tap]:
                drive = int(dynamics.owner[tap].argmax())
                summed = responses.at(
                    responses.summed[:, :, tap], points[:, None] - delay - np.append(0.0, knots + 1)
                )
                ramps = -np.diff(summed, axis=1).transpose(2, 0, 1) / self._lengths
                effect[:, :, drive] += gains[tap] * dynamics.span[drive] * ramps
        self._effect = effect.reshape(outputs, len(points), -1) @ self._moves
        #: From the rates, the outputs, the inputs and the `_queued` past inputs to the free path.
        self._free_response = np.hstack(columns)
        self._queued = tuple(np.array(queued, np.intp).reshape(-1, 2).T)
        self._build_cost(points)
        self._built_for = slopes, delays

    def _build_cost(self, points: Array) -> None:
        design, goals, gaps = self._design, self.goals, np.diff(points)
        # Between two points, an error that fades as wanted is this share of the one before.
        fade = np.exp(-gaps / design.response)
        shaping = np.eye(len(gaps), len(points), k=1) - fade[:, None] * np.eye(
            len(gaps), len(points)
        )
        shaping *= (np.sqrt(gaps) / (1 - fade))[:, None]
        shaped = self._output_weights[:, None, None] * (shaping @ self._effect[:goals])
        gradient = np.hstack(
            [w * each.T @ shaping for w, each in zip(self._output_weights, shaped, strict=True)]
        )
        # The first move counts from the last demand, and not from that as it was rounded.
        unrounded = -np.kron(np.diag(self.move_costs), np.eye(len(design.knots), 1))
        response = gradient @ self._free_response[: gradient.shape[1]]
        #: From all that is `_known` in a sample to the cost's linear term.
        self._linear_term = np.hstack([response, -gradient, unrounded])
        self._known = np.zeros(self._linear_term.shape[1])
        sizes = len(self._slopes.matrix), len(self._dynamics.model.inputs), len(self._queued[0])
        self._present, self._inputs, self._past, wanted, self._unapplied = np.split(
            self._known, np.cumsum([*sizes, gradient.shape[1]])
        )
        self._wanted = list(wanted.reshape(goals, -1))
        stacked = shaped.reshape(-1, self._size)
        moves = np.outer(self.move_costs, 1 / self._lengths).ravel()
        cost = stacked.T @ stacked + self._moves.T * moves @ self._moves
        self._build_spare()
        if self._spare_cost is not None:
            cost = cost + self._spare_cost
        # The solver's tolerances are absolute.
        self._unit = 1 / np.sqrt(np.diag(cost).min() * np.diag(cost).max())
        slacks = len(self._keep)
        self._cost, self._linear = np.eye(self._size + slacks), np.zeros(self._size + slacks)
        self._cost[: self._size, : self._size] = finite(cost * self._unit)
        self._build_rows(points - points[0])
        choice = np.pad(-np.linalg.inv(cost), ((0, slacks), (0, 0)))
        #: From the cost's linear term to the unknowns and the rows, where no bound is active.
        self._unbounded = np.vstack([choice, self._rows @ choice])

    def _build_rows(self, times: Array) -> None:
        design, slacks = self._design, len(self._keep)
        rows = [np.pad(self._moves[self._limited], ((0, 0), (0, slacks)))]
        weight = np.sum((self._output_weights * design.scales[: self.goals]) ** 2)
        size = 1 / np.sqrt(self._unit * _SLACK_COST * design.response * weight)
        #: By bound: the points that count, the last one before, and how a violation there fades.
        self._kept: list[tuple[NDArray[np.bool_], int, Array]] = []
        for slack, (output, _, _) in enumerate(self._keep):
            effect = self._effect[output] / design.scales[output]
            steps = effect.reshape(len(times), len(self._dynamics.inputs), -1).sum(axis=2)
            strength = np.abs(steps).sum(axis=1)
            # Where the inputs have hardly any effect yet, a bound would swing them wildly.
            begins = times[max(int(np.argmax(strength > 0)) - 1, 0)]
            soon = np.interp(begins + design.response / 2, times, strength)
            used = strength > max(0.2 * soon, 1e-3 * strength.max())
            before = max(int(used.argmax()) - 1, 0)
            fade = np.exp(-(times[used] - times[before]) / design.response)
            give = np.zeros((used.sum(), slacks))
            give[:, slack] = size * (0.1 + fade ** (1 / 3))
            rows += [np.hstack([effect[used], -give]), np.hstack([effect[used], give])]
            self._kept.append((used, before, fade))
        self._rows = np.ascontiguousarray(finite(np.vstack(rows)))
        kept = np.full(len(self._rows) - len(self._most), _FAR)
        self._upper = np.concatenate([np.full(self._size + slacks, _FAR), self._most, kept])
        self._lower = np.concatenate([np.zeros(self._size + slacks), -self._most, -kept])

    def _build_spare(self) -> None:
        """With actuators to spare: a cost on just those mixes of them that change no goal."""
        drives, knots = len(self._dynamics.inputs), len(self._design.knots)
        self._spare_cost = None
        if drives > self.goals:
            final = self._effect[: self.goals, -1].reshape(self.goals, drives, knots).sum(axis=2)
            sizes, directions = singular(final * self._output_weights[:, None])
            self._fixed = np.ascontiguousarray(
                directions[: max(1, int((sizes > 1e-6 * sizes[0]).sum()))]
            )
            free = np.eye(drives) - self._fixed.T @ self._fixed
            weight = max(self.move_costs) / (_SPARE_TIME * self._design.response) ** 2
            self._spare_cost = weight * np.kron(free, np.diag(self._lengths))

    def preview(self, delays: Array) -> Array:
        """The times at which to look up the set-points, in seconds."""
        if delays is not self._previewed[0]:
            first = np.floor(delays[self._dynamics.driven].min())
            self._previewed = delays, (first + self._ahead) * self._dynamics.period
        return self._previewed[1]

    def begin(self, estimator: Estimator, inputs: Array, slopes: Linearisation) -> None:
        """Take the plant's present state and the past inputs, for `plan` or `stop`."""
        built = self._built_for
        if not (built and built[0] is slopes and built[1] is estimator.delays):
            self.build(slopes, estimator.delays, estimator.gains)
        self._present[:] = estimator.rates_and_outputs(inputs, self._slopes)
        self._inputs[:], self._past[:] = inputs, estimator.history.values[self._queued]

    def free_path(self) -> Array:
        """By output and point, if the inputs were to hold."""
        known = self._known[: self._free_response.shape[1]]
        return np.asarray(self._free_response.dot(known).reshape(-1, len(self.points)))

    @property
    def now(self) -> Array:
        """The outputs where the free path begins."""
        return self._present[len(self._slopes.a) :]

    def first_moves(self, present: Array, history: Array | None = None) -> Array:
        """The law where no bound is active, for columns of deviations from a steady state.

        `present` has the rates and the outputs. Without a `history`, the inputs have not moved.
        """
        dynamics, knots = self._dynamics, len(self._design.knots)
        past = [] if history is None else [history[:, 0], history[self._queued]]
        known = np.concatenate([present, *past])
        linear = self._linear_term[:, : len(known)] @ known
        if self._spare_cost is not None and history is not None:
            shares = history[dynamics.inputs, 0] / dynamics.span[:, None]
            linear += self._spare_cost @ shares.repeat(knots, axis=0)
        return np.asarray(self._unbounded[: self._size : knots] @ linear * dynamics.span[:, None])

    @property
    def is_built(self) -> bool:
        return self._built_for is not None

    def plan(self, wanted: Sequence[float | Array], last: list[float]) -> MovePlan:
        """`wanted` has each set-point, or its path. `last` is the previous demand, unrounded."""
        knots, lower, upper = len(self._design.knots), self._lower, self._upper
        dynamics, inputs = self._dynamics, self._inputs.tolist()
        applied = [inputs[index] for index in dynamics.inputs]
        for goal, row in enumerate(self._wanted):
            row[:] = wanted[goal]
        for drive, (span, rate) in enumerate(self._drives):
            (low, high), present, asked = dynamics.allowed[drive], applied[drive], last[drive]
            first, down, up = drive * knots, asked - rate, asked + rate
            if curve := dynamics.curves.get(drive):
                down, up = (curve.effect(curve.output(asked) + way) for way in (-rate, rate))
            self._unapplied[drive] = (asked - present) / span
            lower[first + 1 : first + knots] = (low - present) / span
            upper[first + 1 : first + knots] = (high - present) / span
            lower[first] = (clip(down, low, high) - present) / span
            upper[first] = (clip(up, low, high) - present) / span
        linear = self._linear_term.dot(self._known)
        if self._spare_cost is not None:
            linear -= self._spare_cost @ self._best_mix(applied, last).repeat(knots)
        if self._keep:
            self._bound_outputs(self.free_path())
        found = self._unbounded.dot(linear)
        if not _within(found, lower, upper):  # Most of the time, no bound is active.
            self._linear[: self._size] = linear * self._unit
            found = solve(self._cost, self._linear, self._rows, upper, lower)
        return MovePlan(self._design.knots, applied, found[: self._size])

    def _bound_outputs(self, free: Array) -> None:
        row = self._size + len(self._keep) + len(self._most)
        for (output, low, high), (used, before, fade) in zip(self._keep, self._kept, strict=True):
            path, scale, count = free[output, used], self._design.scales[output], len(fade)
            unavoidable = float(free[output, before])
            below = low + min(unavoidable - low, 0.0) * fade - path
            above = high + max(unavoidable - high, 0.0) * fade - path
            self._upper[row : row + count] = np.minimum(above / scale, _FAR)
            self._lower[row + count : row + 2 * count] = np.maximum(below / scale, -_FAR)
            row += 2 * count

    def _best_mix(self, applied: list[float], asked: list[float]) -> Array:
        """The inputs nearest to the preferred ones that do what the last did."""
        dynamics = self._dynamics
        last = np.clip(asked, dynamics.low, dynamics.high)
        low, high = (dynamics.low - last) / dynamics.span, (dynamics.high - last) / dynamics.span
        same, preferred = np.zeros(len(self._fixed)), (self._preferred - last) / dynamics.span
        # A little room, or rounding could leave no such inputs at a limit.
        upper, lower = np.append(high + 1e-9, same), np.append(low - 1e-9, same)
        step = solve(np.eye(len(last)), -preferred, self._fixed, upper, lower, len(same))
        return np.asarray(step + (last - applied) / dynamics.span)

    def stop(self, estimator: Estimator, usual: Array) -> tuple[Array, Array]:
        """The inputs that, held from now, leave the flattest paths; and those paths.

        Where several would do, they are those nearest to `usual`.
        """
        dynamics, goals, points = self._dynamics, self.goals, self.points
        free, applied = self.free_path(), self._inputs[dynamics.inputs]
        steps = self._steps(estimator.delays, estimator.gains)
        later = points - points[0] >= min(4 * self._design.response, (points[-1] - points[0]) / 2)
        weights = np.sqrt(np.gradient(points))[later] * self._output_weights[:, None]
        rows = ((steps[:goals, later] - steps[:goals, -1:]) * weights[:, :, None]).reshape(
            -1, len(applied)
        )
        misses = ((free[:goals, later] - free[:goals, -1:]) * weights).ravel()
        cost = rows.T @ rows
        pull = 1e-4 * np.diag(cost).max() + 1e-9 * np.sum(
            (steps[:goals, later] * weights[:, :, None]) ** 2
        )
        linear = rows.T @ misses - pull * (usual - applied) / dynamics.span
        lower, unit = (dynamics.low - applied) / dynamics.span, np.diag(cost).max() + pull
        cost = finite((cost + pull * np.eye(len(cost))) / unit)
        moves = solve(cost, linear / unit, np.zeros((0, len(cost))), lower + 1, lower)
        return applied + moves * dynamics.span, free + steps @ moves

    def _steps(self, delays: Array, gains: Array) -> Array:
        """By output, point and actuator: the effect of a step over its range.

        `_effect` has it as a difference within a coarse table, which can be many samples out.
        """
        dynamics, responses = self._dynamics, self._slopes.responses(self.points[-1])
        by_tap = [
            gains[tap] * responses.at(responses.step[:, :, tap], self.points - delay)
            for tap, delay in enumerate(delays.tolist())
        ]
        return np.asarray(np.transpose(by_tap) @ dynamics.owner * dynamics.span)

    def path(self, plan: MovePlan) -> Array:
        """By output and point, under the latest plan."""
        return np.asarray(self.free_path() + self._effect @ plan.shares)
