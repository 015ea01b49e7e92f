"""Seeded sweeps have a quick form, and a wide one: `WIDE=1 make test`."""

import os


def sweep(quick, wide):
    return wide if os.environ.get("WIDE") else quick


def every_nth(n, cases):
    return list(cases)[:: sweep(n, 1)]
