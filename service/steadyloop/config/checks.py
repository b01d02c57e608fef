"""Checks that unit.toml agrees with itself and with its model."""

import ipaddress
from collections.abc import Collection, Iterable, Iterator, Mapping
from urllib.parse import urlsplit

from steadyloop.config.controlled_checks import controlled_problems
from steadyloop.config.schema import Tag, UnitConfig
from steadyloop.config.toml_file import Problem
from steadyloop.errors import suggest
from steadyloop.model.definition import Model


def problems(config: UnitConfig, model: Model) -> Iterator[Problem]:
    """Everything that is wrong, so that one run shows it all."""
    yield from _tags(config, model)
    yield from _limits(config)
    yield from controlled_problems(config)
    yield from _loops(config)
    yield from _names(config, model)
    yield from _diagnosis(config, model)
    yield from _uncertainty(config, model)
    yield from _exposure(config)
    yield from unknown("descriptions", config.descriptions, "a parameter", model.parameters)
    faults = config.diagnosis.fault_names
    yield from unknown("evaluate.largest", config.evaluate.largest, "a listed fault", faults)
    yield from unknown("accommodation", config.accommodation, "a listed fault", faults)


def unknown(key: str, names: Iterable[str], kind: str, valid: Collection[str]) -> Iterator[Problem]:
    """A problem for each of `names` that is not among `valid`, or is repeated."""
    seen = set()
    for name in names:
        if name not in valid:
            yield key, f"{name!r} is not {kind}; {suggest(name, valid)}"
        elif name in seen:
            yield key, f"{name!r} is listed twice"
        seen.add(name)


def _tags(config: UnitConfig, model: Model) -> Iterator[Problem]:
    groups: list[tuple[str, Mapping[str, Tag], str, Collection[str]]] = [
        ("measurements", config.measurements, "a state or output", [*model.states, *model.outputs]),
        ("inputs", config.inputs, "an input", model.inputs),
        ("disturbances", config.disturbances, "a measured disturbance", model.disturbances),
    ]
    taken = {"Heartbeat": "the heartbeat", "time_s": "the time column"}
    for group, tags, kind, names in groups:
        for tag, entry in tags.items():
            key = f"{group}.{tag}"
            yield from unknown(key, [entry.of or tag], f"{kind} of the model", names)
            if tag in taken:
                yield key, f"this name is taken by {taken[tag]}"
            taken[tag] = key
        if group != "measurements":
            used = [entry.of or tag for tag, entry in tags.items()]
            for name in names:
                if used.count(name) != 1:
                    yield (
                        group,
                        f"the model's {name!r} needs exactly one tag, not {used.count(name)}",
                    )


def _limits(config: UnitConfig) -> Iterator[Problem]:
    for tag, mv in config.inputs.items():
        values = {"low": mv.low, "high": mv.high, "target": mv.target}
        yield from _within(f"inputs.{tag}", values, mv.range)
    enabled = [tag for tag, entry in config.measurements.items() if entry.enabled]
    for tag, cv in config.controlled.items():
        yield from unknown(f"controlled.{tag}", [tag], "an enabled measurement", enabled)
        if tag in config.measurements:
            values = {"low": cv.low, "high": cv.high, "setpoint": cv.setpoint}
            yield from _within(f"controlled.{tag}", values, config.measurements[tag].range)


def _within(key: str, values: Mapping[str, float | None], ends: list[float]) -> Iterator[Problem]:
    for name, value in values.items():
        if value is not None and not ends[0] <= value <= ends[1]:
            yield (
                f"{key}.{name}",
                f"{value:g} is outside the tag's range, {ends[0]:g} to {ends[1]:g}",
            )
    low, high = values["low"], values["high"]
    if low is not None and high is not None and low > high:
        yield f"{key}.low", f"the limits are crossed: low = {low:g} is above high = {high:g}"


def _loops(config: UnitConfig) -> Iterator[Problem]:
    loops = config.controller.loops
    if config.controller.type == "pid" and not loops:
        yield "controller.loops", 'type = "pid" needs at least one loop'
    moved: dict[str, str] = {}
    for tag, loop in loops.items():
        key = f"controller.loops.{tag}"
        yield from unknown(key, [tag], "a controlled tag", config.controlled)
        yield from unknown(f"{key}.input", [loop.input], "an input", config.inputs)
        if moved.setdefault(loop.input, tag) != tag:
            yield (
                f"{key}.input",
                f"{loop.input!r} is already moved by the loop on {moved[loop.input]}",
            )


def _names(config: UnitConfig, model: Model) -> Iterator[Problem]:
    parameter, state = "a parameter of the model", "a state of the model"
    estimator, simulator = config.estimator, config.simulator
    readings = [*config.measurements, *config.disturbances]
    yield from unknown("parameters", config.parameters, parameter, model.parameters)
    yield from unknown("fit.parameters", config.fit.parameters or [], parameter, model.parameters)
    yield from unknown("estimator.process_noise", estimator.process_noise, state, model.states)
    drifting = [
        *model.states,
        *model.inputs,
        *model.parameters,
        *(f"{m.of or tag}.output" for tag, m in config.measurements.items() if m.enabled),
    ]
    kind = "a state, input or parameter of the model, or a measured quantity plus '.output'"
    yield from unknown(
        "estimator.disturbance_states", estimator.disturbance_states or [], kind, drifting
    )
    learned = estimator.learned_parameters or []
    yield from unknown("estimator.learned_parameters", learned, parameter, model.parameters)
    yield from unknown("diagnosis.drift", config.diagnosis.drift, kind, drifting)
    error = config.model_error
    yield from unknown("model_error.parameters", error.parameters, parameter, model.parameters)
    yield from unknown("model_error.states", error.states, state, model.states)
    yield from unknown("simulator.start", simulator.start, state, model.states)
    yield from unknown("simulator.mismatch", simulator.mismatch, parameter, model.parameters)
    yield from unknown("simulator.noise", simulator.noise, "a measured tag", readings)
    yield from unknown("simulator.process_noise", simulator.process_noise, state, model.states)


def _diagnosis(config: UnitConfig, model: Model) -> Iterator[Problem]:
    parameter = "a parameter of the model"
    if bias := config.diagnosis.bias:
        yield from unknown(
            "diagnosis.bias.sensors", bias.sensors, "a measurement", config.measurements
        )
        for key, table in (("threshold", bias.threshold), ("walk", bias.walk)):
            yield from unknown(f"diagnosis.bias.{key}", table, "a watched sensor", bias.sensors)
    if glr := config.diagnosis.glr:
        possible = [
            *(f"{tag}_{kind}" for tag in config.inputs for kind in ("stuck", "offset")),
            *(f"{tag}_bias" for tag in (*config.measurements, *config.disturbances)),
            *(f"{name}_change" for name in model.parameters),
        ]
        yield from unknown(
            "diagnosis.glr.faults", glr.faults, "a fault that this unit can have", possible
        )
        for key, table in (("min_size", glr.min_size), ("walk", glr.walk)):
            yield from unknown(
                f"diagnosis.glr.{key}", table, "a listed fault", config.diagnosis.fault_names
            )
    if explicit := config.diagnosis.explicit:
        key = "diagnosis.explicit.parameters"
        yield from unknown(key, explicit.parameters, parameter, model.parameters)
        key = "diagnosis.explicit.scales"
        yield from unknown(key, explicit.scales, "a watched parameter", explicit.parameters)


def pid_problems(config: UnitConfig, key: str) -> Iterator[Problem]:
    """What stands in the way of `key`, which needs a model of the loop under PI control."""
    if config.controller.type != "pid":
        yield key, 'this needs controller.type = "pid"'
    for tag, loop in config.controller.loops.items():
        if not loop.tau_i_s:
            yield f"controller.loops.{tag}.tau_i_s", f"{key} needs integral action"


def _uncertainty(config: UnitConfig, model: Model) -> Iterator[Problem]:
    parameter, loops = "a parameter of the model", config.controller.loops
    yield from unknown("uncertain", config.uncertain, parameter, model.parameters)
    for key, tag in (("tune.loop", config.tune.loop), ("self_tuner.loop", config.self_tuner.loop)):
        yield from unknown(key, [tag] if tag else [], "a tag with a loop", loops)
    tuned = config.measurements.get(config.tune.loop or next(iter(loops), ""))
    if (
        tuned
        and (ends := config.tune.setpoint)
        and not tuned.range[0] <= ends[0] < ends[1] <= tuned.range[1]
    ):
        yield "tune.setpoint", f"{ends} is outside the tag's range, {tuned.range}"
    if classifier := config.classifier:
        tags = [*config.inputs, *(tag for tag, m in config.measurements.items() if m.enabled)]
        yield from pid_problems(config, "classifier")
        yield from unknown(
            "classifier.parameter", [classifier.parameter], parameter, model.parameters
        )
        yield from unknown(
            "classifier.signal", [classifier.signal], "an input or a measurement", tags
        )
    if config.self_tuning:
        yield from pid_problems(config, "self_tuning")
        if not config.uncertain:
            yield "self_tuning", "this needs an [uncertain] input, with its spread"
    if config.controller.robust and config.controller.type != "nmpc":
        yield "controller.robust", 'only NMPC keeps limits; set controller.type = "nmpc"'
    elif config.controller.robust and not (config.uncertain or any(model.uncertainties.values())):
        names = ", ".join(model.parameters) or "none"
        yield (
            "controller.robust",
            "true needs a parameter to guard against; list it under [uncertain] as "
            f"NAME = {{ spread = its standard deviation }}. The model's parameters are: {names}",
        )


def _exposure(config: UnitConfig) -> Iterator[Problem]:
    server = config.server
    host = urlsplit(server.endpoint).hostname or ""
    try:
        local = ipaddress.ip_address(host).is_loopback
    except ValueError:
        local = host == "localhost"
    writes = server.anonymous in ("operator", "engineer")
    if writes and not local and not server.allow_remote_anonymous_write:
        yield (
            "server.anonymous",
            f"{server.anonymous!r} would let anyone who can reach {host} move the plant; "
            "if that is meant, set server.allow_remote_anonymous_write = true",
        )
