"""Learn each actuator's gain and delay, by a bank of filters weighed by their prediction errors.

The filter is linear in its inputs. So the bank needs only, for each candidate delay, the part of
the estimate that this actuator's moves would have caused; a gain scales it. Four rules keep it
honest:

- It listens only for a while after a set-point has moved. Moves that answer noise or a load tell of
  the controller, not of the plant.
- A candidate must explain most of what happened in that while. A load in its midst spoils that.
- A load that came with the set-point must not explain it better.
- It must beat the present one by more than the noise could.
"""

import numpy as np

from rigd.control.mpc.design import Design
from rigd.control.mpc.dynamics import Array, Dynamics, Indices
from rigd.control.mpc.episode import Episode, error
from rigd.control.mpc.estimator import Estimator
from rigd.control.mpc.history import Delays

GAINS = 0.4, 2.5
#: Candidate delays go from half the model's to this many times it, and at least a response longer.
_LONGEST, _SHORTER, _LONGER = 2.5, 4, 12
#: The most that a candidate may leave unexplained, and by how many noise variances it must win.
_UNEXPLAINED, _MARGIN = 0.2, 30.0
#: No model is better than this share of what the moves can do; smaller surprises count as noise.
_INEXACT = 0.008
#: What earlier episodes still count at the end of a good one.
_MEMORY = 0.5
#: Moves of under this share of the range are too small to tell anything, for backlash and rounding.
_LEAST_MOVE = 0.02
#: The most samples that wait to be summed up.
_MOST_WAITING = 64


def shifts(dynamics: Dynamics, design: Design) -> Array:
    """By actuator and candidate: what is added to its delays. The first is 0."""
    found = []
    for own in dynamics.owner.T > 0:
        least, most = design.delays[own].min(), design.delays[own].max()
        longer = max((_LONGEST - 1) * most, design.response, 3.0)
        found.append(
            [*np.linspace(0, longer, _LONGER + 1), *-np.linspace(0, least / 2, _SHORTER + 1)[1:]]
        )
    return np.array(found)


class Learner:
    def __init__(self, dynamics: Dynamics, design: Design) -> None:
        self._dynamics, self._design, self._shifts = dynamics, design, shifts(dynamics, design)
        drives, self._count = self._shifts.shape
        #: By tap and column of the bank: whether the column has that tap, and with which delay.
        #: The last columns are for loads.
        self._owns = np.pad(np.repeat(dynamics.owner, self._count, axis=1), ((0, 0), (0, drives)))
        self._delays = (
            design.delays[:, None] + np.pad(self._shifts.ravel(), (0, drives))
        ) * self._owns
        #: Of the history that it needs.
        self.length = int(max(self._delays.max(), design.delays.max())) + 2
        self._window = self._delays.max() + 6 * design.response
        self.gains, self._chosen = np.ones(drives), np.zeros(drives, int)
        sources = np.array([[i] for i, _ in dynamics.model.taps])
        self._lookup = Delays.of(sources, self._delays, self.length)
        #: After so many samples of an episode, less gain can be told from more delay.
        self._gain_shows = [
            self._delays[:, own : own + self._count].max() + design.response
            for own in range(0, drives * self._count, self._count)
        ]
        #: It weighs the evidence at most once in so many samples.
        self._every = max(1, int(design.response / 2))
        self._earlier, self._earlier_samples = np.zeros((self._owns.shape[1] + 1,) * 2), 0.0

    @property
    def shifts(self) -> Array:
        return np.asarray(self._shifts[np.arange(len(self._chosen)), self._chosen])

    def inherit(self, old: "Learner") -> None:
        """The estimates, but not the evidence: that was weighed by another filter."""
        self.gains = old.gains
        self._chosen = np.abs(self._shifts - old.shifts[:, None]).argmin(axis=1)

    def taps(self) -> tuple[Array, Array]:
        """Each tap's delay and gain."""
        owner = self._dynamics.owner
        return self._design.delays + owner @ self.shifts, 1 + owner @ (self.gains - 1)

    def start(self, estimator: Estimator) -> None:
        #: By column: the part of the estimate that its moves have caused, since `_origin`.
        self._parts = np.zeros((len(estimator.z), self._owns.shape[1]))
        self._origin = estimator.history.values[estimator.sources, -1:].copy()
        self._episode: Episode | None = None
        self._left = 0.0

    def listen(self) -> None:
        """A set-point has moved."""
        self._left = self._window

    def _weights(self, gains: Array, chosen: Indices) -> Array:
        weights = np.zeros(self._owns.shape[1])
        weights[chosen + self._count * np.arange(len(chosen))] = gains
        return weights

    def observe(self, estimator: Estimator) -> None:
        """Call after each of the filter's corrections."""
        history, drives = estimator.history, len(self.gains)
        taps = (history.through(self._lookup) - self._origin) * self._owns
        if self._left > 0 and not self._episode:
            reach = self._design.reach[: estimator.measured]
            self._episode = Episode(taps.shape[1], reach, history.values[:, 1].copy())
            self._parts[:, -drives:] = 0.0
        if episode := self._episode:
            taps[:, -drives:] = (
                self._dynamics.owner * (estimator.delays <= episode.samples)[:, None]
            )
        expected, self._parts = estimator.follow(self._parts, taps)
        if not episode:
            return
        episode.add(expected, estimator.surprise, history.values[:, 0].copy())
        self._left -= 1
        over = self._left <= 0 or episode.samples > 4 * self._window
        if over or self._is_due(episode):
            episode.sum_up(used := self._weights(self.gains, self._chosen))
            explained = self._choose(estimator, episode, used)
            if over and explained:
                self._earlier = _MEMORY * (self._earlier + episode.sums)
                self._earlier_samples = _MEMORY * (self._earlier_samples + episode.samples)
        if over:
            self._episode = None

    def _is_due(self, episode: Episode) -> bool:
        """A rival gains no more than the present choice errs, so mostly none can have won yet."""
        samples, waiting = episode.samples, episode.waiting
        shown = any(samples - waiting <= each < samples for each in self._gain_shows)
        return (shown or episode.lead <= 0 or waiting >= _MOST_WAITING) and waiting >= self._every

    def _choose(self, estimator: Estimator, episode: Episode, used: Array) -> bool:
        """Returns whether the episode is explained."""
        sums, dynamics = self._earlier + episode.sums, self._dynamics
        moves = (episode.highest - episode.lowest)[dynamics.inputs] / dynamics.span
        samples = (self._earlier_samples + episode.samples) * estimator.measured
        gains, chosen, leads = self.gains.copy(), self._chosen.copy(), []
        drives = [drive for drive, move in enumerate(moves.tolist()) if move > _LEAST_MOVE]
        for drive in drives * (1 + (len(drives) > 1)):
            own = slice(drive * self._count, (drive + 1) * self._count)
            others = self._weights(gains, chosen)
            present, others[own] = error(sums, others), 0.0
            energy, shared = sums.diagonal()[own], sums[own, -1] - sums[own, :-1] @ others
            tried = (shared / (energy + 1e-300)).clip(*GAINS)
            if episode.samples <= self._gain_shows[drive]:
                tried[:] = gains[drive]
            errors = error(sums, others) - 2 * tried * shared + tried**2 * energy
            best = int(errors.argmin())
            noise = max(errors[best], 0.0) / samples + (_INEXACT * moves.max()) ** 2
            leads.append(_MARGIN * noise + 1e-3 * energy[best] + errors[best] - present)
            if leads[-1] < 0 and energy[best] > 0:
                gains[drive], chosen[drive] = tried[best], best
        episode.lead = float(min(leads, default=0.0))
        weights, signal = self._weights(gains, chosen), episode.sums[-1, -1] - episode.noise
        unexplained = error(episode.sums, weights) - episode.noise
        if not (len(drives) and unexplained < _UNEXPLAINED * signal and signal > episode.noise / 2):
            return False
        if (weights != used).any():
            noise = (unexplained + episode.noise) / (episode.samples * estimator.measured)
            if episode.error_with_loads(used, len(gains)) + 4 * noise < unexplained + episode.noise:
                return False
            # The filter's gains act about its origin, and the bank's about its own.
            owner = dynamics.owner
            apart = (estimator.origin - self._origin[:, 0]) @ owner / owner.sum(axis=0)
            shift = self._parts @ (weights - used)
            shift[estimator.n : estimator.n + len(gains)] += (gains - self.gains) * apart
            self.gains, self._chosen = gains, chosen
            estimator.change(*self.taps(), shift)
        return True
