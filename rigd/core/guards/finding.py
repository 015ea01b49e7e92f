"""What a guard reports."""

#: Sample times are multiples of the period, and so not exact.
EPSILON = 1e-7

#: (cause, message). A cause is "kind" or "kind.name", such as "sensor.pressure".
Finding = tuple[str, str]
