"""A process under its PID loops, as one sampled system that can be expanded and linearised.

    z' = step(z, w, tuning, noise)       z = [x, u, integral, filtered slope, last reading]

with one of each of the last four per loop. The law is that of `control.pid`, limits included.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from steadyloop.model.arrays import Array
from steadyloop.model.compiled import compile_functions
from steadyloop.model.kernel import Kernel, named_function
from steadyloop.model.process import Process

SETPOINT, KP, TAU_I, TAU_D, LOW, HIGH, MAX_MOVE = range(7)
"""The columns of a tuning, which has a row a loop. Kp carries the sign of the action."""

DERIVATIVE_FILTER = 10.0

_NEWTON_STEPS = 50


@dataclass(frozen=True)
class Linearisation:
    """z' = A z + B w + N noise, and signals = C z + D w, about the steady state `z`."""

    z: Array
    signals: Array
    A: Array
    B: Array
    N: Array
    C: Array
    D: Array

    @cached_property
    def slowest(self) -> float:
        """The largest pole's magnitude; below 1 the loop is stable."""
        return float(np.abs(np.linalg.eigvals(self.A)).max())


class ClosedLoop:
    """`loops` pairs a sensor's number with an input's. The signals are [inputs, sensors]."""

    def __init__(self, process: Process, loops: Sequence[tuple[int, int]]) -> None:
        self.process = process
        self.sensors, self.inputs = ([*numbers] for numbers in zip(*loops, strict=True))
        nx, n, dt = len(process.states), len(loops), process.sample_time_s
        self.nx, self.size = nx, nx + 4 * n
        u_span, y_span = (
            (process.input_high - process.input_low)[self.inputs],
            process.y_span[self.sensors],
        )
        self.scale = np.hstack([process.x_scale, u_span, u_span, y_span / dt, y_span])

        kind = ca.SX if process.scheme.substeps == 1 else ca.MX
        z, w = kind.sym("z", self.size), kind.sym("w", len(process.w_nominal))
        tuning, noise = kind.sym("tuning", 7, n), kind.sym("noise", n)
        x, u, integral, slope, last = ca.vertsplit(z, [0, *range(nx, self.size + 1, n)])
        setpoint, Kp, tau_i, tau_d, low, high, move = ca.horzsplit(tuning.T)
        choose = ca.sparsify(ca.DM(np.eye(len(process.w_nominal))[:, self.inputs]))
        others = w * ca.DM(1 - choose.full().sum(axis=1))

        readings = process.measure(x, others + choose @ u)
        y, lag = readings[self.sensors] + noise, tau_d / DERIVATIVE_FILTER
        slope = (lag * slope + y - last) / (lag + dt)
        integral = integral + Kp * dt / tau_i * (setpoint - y)
        wish = integral + Kp * (setpoint - y - tau_d * slope)
        command = ca.fmin(ca.fmax(ca.fmin(ca.fmax(wish, low), high), u - move), u + move)
        integral = integral + dt / (tau_i + dt) * (command - wish)
        ahead = ca.vertcat(process.step(x, others + choose @ command), command, integral, slope, y)
        signals = ca.vertcat((others + choose @ u)[process.inputs], readings)
        self.step = ca.Function("loop_step", [z, w, tuning, noise], [ahead])
        self.signals = ca.Function("loop_signals", [z, w], [signals])

        slopes = {
            "A": (ahead, z),
            "B": (ahead, w),
            "N": (ahead, noise),
            "C": (signals, z),
            "D": (signals, w),
        }
        outputs = {name: ca.jacobian(*pair).T for name, pair in slopes.items()}
        inputs = {"z": z, "w": w, "tuning": tuning, "noise": noise}
        function = named_function(
            "loop_slopes", inputs, {"ahead": ahead, "signals": signals, **outputs}
        )
        self._slopes = Kernel(*compile_functions(function))

    def signal_of(self, sensor: int) -> int:
        return self.process.inputs.stop + sensor

    def taking_over(self, x: Array, u: Array, y: Array, tuning: Array) -> Array:
        """The state, or a row for each, in which the loops go on from `u` at `y` with no bump."""
        integral = u - tuning[..., KP] * (tuning[..., SETPOINT] - y)
        parts = [x, u, integral, 0 * y, y]
        rows = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        return np.concatenate([np.broadcast_to(p, (*rows, p.shape[-1])) for p in parts], axis=-1)

    def settle(self, w: Array, tuning: Array, guess: Array | None = None) -> Linearisation | None:
        """The steady state, stable or not. None if there is none within the inputs' limits."""
        process, a = self.process, self._slopes.arrays
        free = tuning.copy()
        free[:, [LOW, HIGH, MAX_MOVE]] = -1e300, 1e300, 1e300
        a["w"][:], a["tuning"].flat[:] = w, free
        z = guess
        if z is None:
            z = self.taking_over(
                process.x_nominal, process.w_nominal[self.inputs], tuning[:, SETPOINT], tuning
            )
        residual = self._residual(z)
        for _ in range(_NEWTON_STEPS):
            slope = (a["A"] - np.eye(self.size)) * self.scale / self.scale[:, None]
            if not np.isfinite(slope.sum() + residual.sum()):
                return None
            step = np.linalg.lstsq(slope, -residual)[0]
            if (size := np.abs(step).max()) < 1e-9:
                break
            z = z + step * self.scale * min(1.0, 0.1 / size)
            residual = self._residual(z)
        u = z[self.nx : self.nx + len(self.inputs)]
        inside = (tuning[:, LOW] <= u).all() and (u <= tuning[:, HIGH]).all()
        if not (inside and np.abs(residual).max() < 1e-8):
            return None
        A, B, N = (a[name].reshape(self.size, -1).copy() for name in "ABN")
        C, D = (a[name].reshape(len(a["signals"]), -1).copy() for name in "CD")
        return Linearisation(z, a["signals"].copy(), A, B, N, C, D)

    def _residual(self, z: Array) -> Array:
        self._slopes.arrays["z"][:] = z
        self._slopes.run()
        residual: Array = (self._slopes.arrays["ahead"] - z) / self.scale
        return residual
