"""What can be said about a unit before it meets its plant, from the model at its nominal point."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.optimize import least_squares

from steadyloop.config.spec import UnitSpec
from steadyloop.estimation.disturbance_states import linearise
from steadyloop.model.arrays import Array
from steadyloop.model.definition import dead_times_s
from steadyloop.model.slopes import with_slopes
from steadyloop.scan.operating_point import is_batch
from steadyloop.scan.tuning import tuning_of
from steadyloop.scan.unit import Unit
from steadyloop.studies.check_faults import check_faults
from steadyloop.studies.check_limits import check_limits
from steadyloop.studies.remarks import Remark

_AT_REST = 1e-6  # of a state's scale, a sample
_NEAR = 0.02  # of a state's scale
_NEUTRAL = 1e-7  # a sample


_BATCH = Remark("steady state", "note", "this is a batch, which has no steady state")
_MONITOR = Remark(
    "control",
    "note",
    "it only monitors, and never writes: it has no inputs, no controlled tags or no controller",
)


def check_model(spec: UnitSpec) -> list[Remark]:
    """Raises InputError for a unit that could not even start."""
    Unit(spec)
    process = spec.process
    none = np.zeros((len(process.w_nominal), 0))
    scale = process.x_scale / process.x_scale[:, None]
    A = with_slopes(process.rates, none)(process.x_nominal, process.w_nominal)[1].full() * scale
    C = linearise(process, none)[1] * process.x_scale / process.y_span[:, None]
    A *= process.sample_time_s
    if spec.config.only_monitors:
        first = [_MONITOR, _steady_state(spec)]
    else:
        first = [_BATCH] if is_batch(spec) else [_steady_state(spec), *_setpoints(spec)]
    return [
        *first,
        *_dynamics(spec, np.linalg.eigvals(A)),
        *_dead_times(spec),
        _observability(spec, A, C),
        *check_limits(spec),
        *check_faults(spec),
    ]


def _steady_state(spec: UnitSpec) -> Remark:
    process = spec.process

    def drift(moves: Array) -> Array:
        rates = process.rates(process.x_nominal + moves * process.x_scale, process.w_nominal)
        moving: Array = np.nan_to_num(rates.full().ravel(), nan=1e6) / process.x_scale
        return moving * process.sample_time_s

    fit = least_squares(drift, 0 * process.x_scale, gtol=1e-15, xtol=1e-12, ftol=1e-12)
    if np.abs(fit.fun).max() > _AT_REST:
        state = process.states[np.abs(fit.fun).argmax()]
        return Remark(
            "steady state", "warning", f"the nominal inputs give none: {state} keeps moving"
        )
    x = process.x_nominal + fit.x * process.x_scale
    moved = [
        f"{name} at {value:.4g}, not {nominal:.4g}"
        for name, value, nominal, share in zip(
            process.states, x, process.x_nominal, fit.x, strict=True
        )
        if abs(share) > _NEAR
    ]
    if moved:
        return Remark("steady state", "warning", f"the nominal inputs settle {'; '.join(moved)}")
    return Remark("steady state", "ok", "the nominal point is at or near one")


def _setpoints(spec: UnitSpec) -> Iterator[Remark]:
    process, nx = spec.process, len(spec.process.states)
    controlled = {
        tag: cv
        for tag, cv in spec.config.controlled.items()
        if cv.weight != 0 and cv.setpoint is not None
    }
    rows = [[*spec.measurements].index(tag) for tag in controlled]
    wanted = np.array([cv.setpoint for cv in controlled.values()])
    span = process.input_high - process.input_low

    def misfit(point: Array) -> Array:
        x, w = process.x_nominal + point[:nx] * process.x_scale, process.w_nominal.copy()
        w[process.inputs] = process.input_low + point[nx:] * span
        rates = process.rates(x, w).full().ravel() * process.sample_time_s / process.x_scale
        errors = (process.measure(x, w).full().ravel()[rows] - wanted) / process.y_span[rows]
        both: Array = np.nan_to_num(np.append(1e3 * rates, errors), nan=1e6)
        return both

    shares = ((process.w_nominal[process.inputs] - process.input_low) / span).clip(0.01, 0.99)
    bounds = np.repeat([[-np.inf, 0], [np.inf, 1]], [nx, len(span)], axis=1)
    fit = least_squares(misfit, np.append(np.zeros(nx), shares), bounds=bounds, x_scale="jac")
    if np.abs(fit.fun).max() > 1e-3:
        yield Remark(
            "setpoints", "warning", "no inputs within their ranges were found to hold them all"
        )
    elif controlled:
        values = process.input_low + fit.x[nx:] * span
        inputs = ", ".join(f"{tag} = {u:.4g}" for tag, u in zip(spec.inputs, values, strict=True))
        yield Remark("setpoints", "ok", f"they can be held, with {inputs}")


def _dynamics(spec: UnitSpec, poles: Array) -> Iterator[Remark]:
    """`poles` are in units of one sample time."""
    dt, controller, growth = spec.config.sample_time_s, spec.config.controller, poles.real.max()
    if growth > _NEUTRAL:
        doubling = f"an upset doubles in {dt * math.log(2) / growth:.3g} s"
        yield Remark("stability", "warning", f"unstable: {doubling}, so the PLC must act on a shed")
    elif growth > -_NEUTRAL:
        yield Remark(
            "stability", "note", "it integrates, so it drifts away while its inputs are held"
        )
    else:
        yield Remark(
            "stability", "ok", f"stable; the slowest time constant is {-dt / growth:.4g} s"
        )

    rates = np.abs(poles[np.abs(poles) > _NEUTRAL])
    slowest = 1 / (growth if growth > _NEUTRAL else rates.min()) if len(rates) else 20.0
    usual = min(1 / np.median(rates), slowest) if len(rates) else slowest
    text = f"the slowest time constant is {slowest:.4g} samples, and the median {usual:.4g}"
    if slowest < 2:
        yield Remark("sample time", "warning", f"too long: {text}; try {dt * slowest / 10:.2g} s")
    elif usual > 1000:
        yield Remark("sample time", "warning", f"very short: {text}; try {dt * usual / 50:.3g} s")
    else:
        yield Remark("sample time", "ok", f"{dt:g} s suits" + f": {text}" * bool(len(rates)))
    if controller.type == "nmpc" and not tuning_of(spec).horizon.terminal:
        delay = dead_times_s(spec.model, spec.parameters).max(initial=0.0) / dt
        if tuning_of(spec).horizon.steps < 1.5 * delay:
            yield Remark("horizon", "warning", f"too short for a dead time of {delay:.3g} samples")
        elif tuning_of(spec).horizon.steps < usual / 5:
            yield Remark("horizon", "note", "under a fifth of that median; try it in simulate")


def _dead_times(spec: UnitSpec) -> Iterator[Remark]:
    if rough := [line.name for line in spec.model.lines if line.rough]:
        text = f"that of {', '.join(rough)} is over three times its lag, so predictions ripple"
        if spec.config.diagnosis.bank:
            text += "; diagnosis may take a sharp move for a fault, so set a small max_move"
        yield Remark("dead time", "warning" if spec.config.diagnosis.bank else "note", text)


def _observability(spec: UnitSpec, A: Array, C: Array) -> Remark:
    """The Hautus test: a mode is hidden if its shape reads zero on every sensor."""
    hidden, lasting = set(), False
    for pole in np.linalg.eigvals(A):
        rows = np.vstack([A - pole * np.eye(len(A)), C])
        lengths = np.linalg.norm(rows, axis=1, keepdims=True)
        _, sizes, shapes = np.linalg.svd(rows / np.where(lengths > 1e-12, lengths, np.inf))
        if sizes[-1] < 1e-9:
            hidden.add(spec.process.states[np.abs(shapes[-1]).argmax()])
            lasting |= pole.real > -_NEUTRAL
    if not hidden:
        return Remark("observability", "ok", "the sensors see every state")
    if spec.model.linear and not lasting:  # such as two pairs of a table with the same lag
        return Remark("observability", "ok", "what the sensors cannot see dies away by itself")
    text = f"no sensor sees {', '.join(sorted(hidden))}"
    if lasting:
        return Remark("observability", "error", f"{text}, and an error there never dies away")
    return Remark("observability", "warning", f"{text}; its estimate rests on the model alone")
