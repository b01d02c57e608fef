"""PI and PID control, with anti-windup and bumpless transfer.

    u = Kp (e + 1/tau_i integral of e - tau_d dy/dt),      e = setpoint - y

The derivative acts on the measurement, through a filter of tau_d / 10. While the output is limited,
the integral settles on the limit instead of winding up. A transfer or a new gain is absorbed by the
integral, so neither moves the output. The loops are independent: strong interaction needs NMPC.
"""

from dataclasses import dataclass

from steadyloop.uncertainty.closed_loop import DERIVATIVE_FILTER


@dataclass(frozen=True)
class Gains:
    """Kp is negative where more input lowers the measurement. tau_i_s = 0 means no integral."""

    Kp: float
    tau_i_s: float
    tau_d_s: float = 0.0


class Pid:
    """One loop. Call `track` before the first `step`, and whenever its output was not applied."""

    def __init__(self, gains: Gains, sample_time_s: float) -> None:
        self._gains, self._dt = gains, sample_time_s
        self._integral = self._error = self._slope = self._measurement = 0.0

    def retune(self, gains: Gains) -> None:
        before = self._direct_action()
        self._gains = gains
        self._integral += before - self._direct_action()

    def track(self, setpoint: float, measurement: float, output: float) -> None:
        """Take over from `output`, the command in force."""
        self._error, self._measurement, self._slope = setpoint - measurement, measurement, 0.0
        self._integral = output - self._direct_action()

    def step(self, setpoint: float, measurement: float, low: float, high: float) -> float:
        """The next output, within `low` and `high`."""
        gains, dt = self._gains, self._dt
        lag = gains.tau_d_s / DERIVATIVE_FILTER
        self._slope = (lag * self._slope + measurement - self._measurement) / (lag + dt)
        self._error, self._measurement = setpoint - measurement, measurement
        if not gains.tau_i_s:
            return min(max(self._integral + self._direct_action(), low), high)
        self._integral += gains.Kp * dt / gains.tau_i_s * self._error
        wish = self._integral + self._direct_action()
        output = min(max(wish, low), high)
        self._integral += dt / (gains.tau_i_s + dt) * (output - wish)
        return output

    def _direct_action(self) -> float:
        return self._gains.Kp * (self._error - self._gains.tau_d_s * self._slope)
