"""What can go wrong with a unit, and how large it is: its listed faults, and unlisted upsets."""

from typing import Literal, NamedTuple

from steadyloop.config.spec import UnitSpec
from steadyloop.diagnosis.interface import Fault
from steadyloop.scan.faults import listed_faults
from steadyloop.studies.evaluation.truth import nominal_input, true_value
from steadyloop_sim.scenario import OPERATOR_KINDS, Event

# Of a span, or of a parameter.
_SHARES = {"bias": 0.1, "offset": 0.2, "stuck": 0.2, "change": 0.2, "stiction": 0.05}
_ABOVE_THE_BAR = 2.5  # the largest size is at least this many times the least that is reported
_ABOVE_THE_NOISE = 10.0
_LEAST_LEFT = 0.1  # of a parameter; a change that would leave less goes the other way


class Upset(NamedTuple):
    target: str
    kind: Literal["step", "ramp", "offset", "stiction"]
    size: float


class Catalogue:
    """A parameter that is 0 has no relative error, and no size for an upset, so it gets neither.

    Attributes:
        leeway: The parameters that a model may have wrong, and each one's share of the mismatch.
    """

    def __init__(self, spec: UnitSpec) -> None:
        self._spec, self.faults = spec, listed_faults(spec)
        self._steepness = spec.steepness
        self._classified = spec.config.classifier and spec.config.classifier.parameter
        self.leeway = {
            name: 1 / self._steepness[name]
            for name, value in spec.model.parameters.items()
            if value and name != self._classified
        }
        upsets = [
            Upset(name, kind, _SHARES["change"] * share * abs(spec.model.parameters[name]))
            for name, share in self.leeway.items()
            for kind in ("step", "ramp")
            if f"{name}_change" not in self.faults
        ]
        upsets += [
            Upset(tag, kind, _SHARES[kind] * entry.span)
            for tag, entry in spec.inputs.items()
            for kind in ("offset", "stiction")
            if f"{tag}_{kind}" not in self.faults
        ]
        self.upsets = {f"{upset.target}_{upset.kind}": upset for upset in upsets}

    def is_normal(self, event: Event) -> bool:
        """Whether it may happen in normal operation."""
        watched = f"{event.target}_change" in self.faults or event.target == self._classified
        return event.kind in OPERATOR_KINDS or (event.kind == "parameter" and not watched)

    def largest(self, fault: Fault) -> float:
        spec, target = self._spec, fault.target
        diagnosis, explicit = spec.config.diagnosis, spec.config.diagnosis.explicit
        if given := spec.config.evaluate.largest.get(fault.name):
            return given
        bar = diagnosis.glr.min_size.get(fault.name, 0.0) if diagnosis.glr else 0.0
        if fault.kind == "change":
            scale = (explicit and explicit.scales.get(target)) or abs(spec.parameters[target])
            if not scale:
                raise spec.error("evaluate.largest", f"{target} is 0, so give {fault.name}'s size")
            if explicit and target in explicit.parameters:
                bar = explicit.threshold * scale
            share = _SHARES["change"] / self._steepness[target]
            return max(share * scale, _ABOVE_THE_BAR * bar)
        if fault.kind == "bias" and diagnosis.bias:
            bar = diagnosis.bias.threshold.get(target, bar)
        noise = _ABOVE_THE_NOISE * getattr(spec.tags[target], "noise", 0.0)
        return max(_SHARES[fault.kind] * spec.tags[target].span, _ABOVE_THE_BAR * bar, noise)

    def fault_event(self, fault: Fault, step: float, at_s: float, until_s: float | None) -> Event:
        target, value = fault.target, step
        if fault.kind == "change":
            value = self._changed(target, step)
        elif fault.kind == "stuck":
            value = self._moved(target, step)
        kind: Literal["parameter", "stuck", "offset", "bias"]
        kind = "parameter" if fault.kind == "change" else fault.kind
        return Event(at_s=at_s, until_s=until_s, kind=kind, target=target, value=value)

    def upset_event(self, upset: Upset, sign: float, at_s: float, ramp_s: float) -> Event:
        target, step = upset.target, sign * upset.size
        if upset.kind == "stiction":
            return Event(at_s=at_s, kind="stiction", target=target, value=upset.size)
        if upset.kind == "offset":  # with a sign that the input has the room to make up for
            value = nominal_input(self._spec, target) - self._moved(target, -step)
            return Event(at_s=at_s, kind="offset", target=target, value=value)
        ramp_s, value = ramp_s * (upset.kind == "ramp"), self._changed(target, step)
        return Event(at_s=at_s, ramp_s=ramp_s, kind="parameter", target=target, value=value)

    def _changed(self, parameter: str, step: float) -> float:
        true = true_value(self._spec, parameter, {})
        return true - step if true and (true + step) / true < _LEAST_LEFT else true + step

    def _moved(self, tag: str, step: float) -> float:
        """An input's position, a `step` from nominal; the other way, if that leaves its range."""
        nominal, (low, high) = nominal_input(self._spec, tag), self._spec.tags[tag].range
        inside = nominal + step if low <= nominal + step <= high else nominal - step
        return min(max(inside, low), high)
