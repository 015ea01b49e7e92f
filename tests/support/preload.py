"""What `forked` imports once, for all its children."""

import gc
from importlib import import_module

import rigd
from rigd.cli.app import make_app

gc.disable()
make_app()
for name in (
    *("rigd.daemon.process", "rigd.web.server", "drivers.server", "scipy.optimize"),
    *("rigd.cli.identify.linear", "rigd.cli.identify.physical", "tests.support.forked"),
):
    import_module(name)
for name in ("water-heater", "pressure-tank"):  # This builds the validators.
    rigd.simulate(name, {"duration": 1})
gc.freeze()
gc.enable()
