"""The PID arithmetic that several controllers share."""

from rigd.control.stability import Response, Shift
from rigd.control.windup import ResetFeedback


class PidLaw:
    """u = kp e + ki sum(e) dt - kd dy/dt, with dy/dt by backward difference through a lag."""

    def __init__(self, kp: float, ki: float, kd: float, filter: float, period: float) -> None:
        self.kp, self.ki, self.kd = kp, ki, kd
        self._lag = filter * kd / kp if kp else 0.0
        self._period = period
        self.p = self.i = self.d = 0.0
        self._error = self._y = self._slope = self._added = self._output = self._cut = 0.0

    @classmethod
    def standard(
        cls, kc: float, ti: float | None, td: float, filter: float, period: float
    ) -> "PidLaw":
        return cls(kc, kc / ti if ti else 0.0, kc * td, filter, period)

    def start(self, output: float, error: float, y: float) -> None:
        """Load the integral so that this error gives `output`."""
        self._y, self._slope = y, 0.0
        self.i = output - self.kp * error

    def inherit(self, old: "PidLaw") -> None:
        """Load the integral so that these gains would have given the last output too.

        The last sample is matched, not the next, or the noise between the two would be loaded.
        """
        self._y, self._slope = old._y, old._slope
        self.i = old._output - self.kp * old._error + self.kd * old._slope
        # In saturation any integral further out gives the same output, and the old one is better:
        # one that cancels a large error would leave the limit early and crawl.
        if (old.i - self.i) * old._cut > 0:
            self.i = old.i

    def step(self, error: float, y: float) -> float:
        self._slope = (self._lag * self._slope + y - self._y) / (self._lag + self._period)
        self._error, self._y = error, y
        self._added = self.ki * error * self._period
        self.p, self.i, self.d = self.kp * error, self.i + self._added, -self.kd * self._slope
        self._output = self.p + self.i + self.d
        return self._output

    def clamped(self, cut: float) -> None:
        """Take back this sample's integral update if it pushed further out."""
        self._output, self._cut = self._output - cut, cut
        if cut * self._added > 0:
            self.i -= self._added

    def follow(self, feedback: ResetFeedback) -> None:
        """After `clamped`, for a law that makes the whole output and not a model's correction."""
        self.i = feedback.follow(self.i, self._output, self._cut, self._y)

    def response(self, back: Shift, period: float) -> Response:
        """The frequency response at any period; `back` is 1 / z."""
        derivative = (1 - back) / (self._lag * (1 - back) + period)
        return self.kp + self.ki * period / (1 - back) + self.kd * derivative

    def terms(self) -> dict[str, float]:
        return {"p": self.p, "i": self.i, "d": self.d}
