"""Breaks and mends the running plant: the simulator's OPC UA methods, and a client for them."""

import math
from collections.abc import Callable
from typing import Any, get_args

import structlog
from asyncua import Client, ua

from steadyloop.config.spec import UnitSpec
from steadyloop.errors import InputError, RunError, suggest
from steadyloop.scada.base import NUMBERS, BaseServer
from steadyloop.scada.session import Method, Session
from steadyloop_sim.plant import Plant
from steadyloop_sim.scenario import OPERATOR_KINDS, Event, Kind, event_problems

log = structlog.get_logger()

KINDS = tuple(kind for kind in get_args(Kind) if kind not in OPERATOR_KINDS)

_FOLDER, _INJECT, _CLEAR = "Simulator", "InjectFault", "ClearFaults"
_TEXT, _NUMBER = ua.VariantType.String, ua.VariantType.Double
_ARGUMENTS = {
    _INJECT: (
        ("Kind", _TEXT, ", ".join(KINDS)),
        ("Target", _TEXT, "A tag or a parameter"),
        ("Value", _NUMBER, "Its size, position or new value, as in a scenario; NaN for none"),
        ("RampSeconds", _NUMBER, "The plant time over which it builds up; 0 for a step"),
    ),
    _CLEAR: (("Target", _TEXT, "A tag or a parameter; empty for all"),),
}


def fault_event(
    spec: UnitSpec, kind: str, target: str, value: float, ramp_s: float, at_s: float = 0.0
) -> Event:
    """A checked fault. A `value` of NaN is none."""
    if kind not in KINDS:
        raise InputError(f"kind: {kind!r} is not a kind of fault; {suggest(kind, KINDS)}")
    if math.isinf(value):
        raise InputError("value: it must be finite")
    if not 0 <= ramp_s < math.inf:
        raise InputError(f"ramp: {ramp_s:g} is not a time of 0 s or more")
    fields = {"at_s": at_s, "ramp_s": ramp_s, "kind": kind, "target": target}
    event = Event.model_validate(fields | {"value": None if math.isnan(value) else value})
    for key, cause in event_problems("", event, spec):
        raise InputError(f"{key[1:]}: {cause}")
    return event


def check_target(spec: UnitSpec, target: str) -> None:
    if target and target not in (known := [*spec.tags, *spec.parameters]):
        raise InputError(f"target: {target!r} is no tag or parameter; {suggest(target, known)}")


async def add_fault_methods(
    server: BaseServer, spec: UnitSpec, plant: Plant, catch_up: Callable[[], None]
) -> None:
    """`catch_up` brings the plant to the present."""

    def inject(kind: str | None, target: str | None, value: float, ramp_s: float) -> None:
        event = fault_event(spec, kind or "", target or "", value, ramp_s, plant.time_s)
        plant.inject(event)
        log.info("fault injected", fault=event.describe(), plant_time_s=plant.time_s)

    def clear(target: str | None) -> None:
        check_target(spec, target or "")
        plant.clear(target or None)
        log.info("faults cleared", target=target or "all", plant_time_s=plant.time_s)

    async def add(name: str, action: Callable[..., None]) -> None:
        async def call(_session: Session, *arguments: Any) -> int:
            catch_up()
            try:
                action(*arguments)
            except InputError as error:
                log.warning("call refused", method=name, cause=str(error))
                return int(ua.StatusCodes.BadInvalidArgument)
            return int(ua.StatusCodes.Good)

        types = tuple(NUMBERS if kind is _NUMBER else {kind} for _, kind, _ in _ARGUMENTS[name])
        described = [
            ua.Argument(label, ua.NodeId(kind.value), -1, None, ua.LocalizedText(text))
            for label, kind, text in _ARGUMENTS[name]
        ]
        await server.add_method((_FOLDER, name), Method(call, types=types), described)

    await add(_INJECT, inject)
    await add(_CLEAR, clear)


async def inject_remotely(spec: UnitSpec, event: Event) -> str:
    """Returns the faults that then act on the plant, in words."""
    value = math.nan if event.value is None else event.value
    return await _call(spec, _INJECT, event.kind, event.target, value, event.ramp_s)


async def clear_remotely(spec: UnitSpec, target: str) -> str:
    """Returns the faults that still act on the plant, in words."""
    return await _call(spec, _CLEAR, target)


async def _call(spec: UnitSpec, method: str, *arguments: str | float) -> str:
    plant = spec.config.plant
    try:
        async with Client(plant.endpoint, timeout=max(plant.timeout_s, 5.0)) as client:
            index = await client.get_namespace_index(plant.namespace)
            folder, called, unit, faults = (
                client.get_node(ua.NodeId(f"{_FOLDER}{leaf}", index))
                for leaf in ("", f".{method}", ".Unit", ".Faults")
            )
            running = await unit.read_value()  # so that a real PLC is sent no call
            if running == spec.config.name:
                await folder.call_method(called.nodeid, *arguments)
                return str(await faults.read_value() or "")
    except ua.uaerrors.BadInvalidArgument as error:
        raise InputError(f"the simulator at {plant.endpoint} refused this; see its log") from error
    except (ValueError, ua.UaError) as error:
        raise RunError(f"the server at {plant.endpoint} is not steadyloop's simulator") from error
    except OSError as error:
        raise RunError(
            f"no simulator answers at {plant.endpoint}; start `steadyloop demo` or "
            "`steadyloop plant`, or give --set plant.endpoint=opc.tcp://HOST:PORT"
        ) from error
    raise InputError(
        f"the simulator at {plant.endpoint} runs {running!r}, not {spec.config.name!r}"
    )
