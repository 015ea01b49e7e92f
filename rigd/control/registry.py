"""Every controller, by its `type`."""

from collections.abc import Mapping
from typing import Any

from rigd.control.base import Context, Controller, Section
from rigd.control.cascade import outer_context
from rigd.control.support.awaiting import AwaitingModel
from rigd.control.support.isolation import isolated
from rigd.spec.declare import parse
from rigd.spec.registry import Registry

CONTROLLERS: Registry[Controller] = Registry(
    "controller type",
    "rigd.controllers",
    {
        "pid": "rigd.control.pid:Pid",
        "multiloop": "rigd.control.multiloop:Multiloop",
        "gmc": "rigd.control.gmc:Gmc",
        "constrained-inverse": "rigd.control.constrained_inverse:ConstrainedInverse",
        "flexible": "rigd.control.flexible:Flexible",
        "switching": "rigd.control.switching:Switching",
        "incremental-pi": "rigd.control.incremental_pi:IncrementalPi",
        "mpc": "rigd.control.mpc.controller:Mpc",
        "on-off": "rigd.control.on_off:OnOff",
        "remote": "rigd.control.remote:Remote",
    },
)


def read_section(data: Mapping[str, Any]) -> Section:
    """Raises `Invalid`."""
    return parse(CONTROLLERS.find(data.get("type")).Params, data)


def build(params: Section, context: Context) -> Controller:
    """Raises `Invalid` if the controller does not fit the rig or its model."""
    kind = CONTROLLERS.find(params.type)
    if kind.awaits_model and context.model is None and not context.is_member(params):
        return AwaitingModel(params, context)
    return isolated(kind)(params, outer_context(params, context, kind.needs_limits, build))
