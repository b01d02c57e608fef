"""A model from a table of step responses. Each output is the sum over its pairs of

    gain (lead s + 1) exp(-dead_time s) / ((lag s + 1) (lag2 s + 1) ... [s])

times the distance of that pair's source from its operating point. With a damping, the first lag
becomes lag^2 s^2 + 2 damping lag s + 1. Each lag is a state, and an output's integrating pairs
share one more. Every number is a parameter, named OUTPUT_SOURCE_KEY.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import casadi as ca

from steadyloop.errors import InputError
from steadyloop.model.definition import Model


@dataclass(frozen=True)
class Response:
    """One pair. `values` and `spreads` go by key: gain, lag, lag2..., damping, lead, dead_time."""

    output: str
    source: str
    values: Mapping[str, float]
    spreads: Mapping[str, float]
    integrating: bool

    @property
    def name(self) -> str:
        return f"{self.output}_{self.source}"

    @property
    def lags(self) -> list[str]:
        return [key for key in self.values if key.startswith("lag")]

    @property
    def states(self) -> list[str]:
        count = len(self.lags) + ("damping" in self.values)
        return [self.name + f"_{i + 1}" * (i > 0) for i in range(count)]

    def follow(self, v: Any, rest: float, rates: dict[str, Any]) -> ca.SX:
        """Add this pair's part to `rates`, and return what it adds to the output directly."""
        p = {key: getattr(v, f"{self.name}_{key}") for key in self.values}
        value = p["gain"] * (v.delayed(getattr(v, self.source), p.get("dead_time", 0)) - rest)
        rate, states = 0, self.states
        for key in self.lags:
            name = states.pop()
            state = getattr(v, name)
            if key == "lag" and "damping" in p:
                # The first state is lag times the rate of the second, so both have one unit.
                speed, name = state, states.pop()
                speed_name, state = self.states[-1], getattr(v, name)
                rates[f"d{speed_name}/dt"] = (value - state - 2 * p["damping"] * speed) / p[key]
                rate = speed / p[key]
            else:
                rate = (value - state) / p[key]
            rates[f"d{name}/dt"], value = rate, state
        if self.integrating:
            key = f"d{self.output}_integral/dt"
            rates[key], value, rate = rates.get(key, 0) + value, 0, value
        return value + p.get("lead", 0) * rate


class TableModel(Model):
    """The mappings give the operating point. An unmeasured disturbance becomes a parameter."""

    linear = True

    def __init__(
        self,
        time_unit: str,
        outputs: Mapping[str, float],
        sources: tuple[Mapping[str, float], Mapping[str, float], Mapping[str, float]],
        responses: Sequence[Response],
        delay_order: int | None,
    ) -> None:
        inputs, disturbances, unmeasured = sources
        rest = {**inputs, **disturbances, **unmeasured}
        pairs: dict[str, Response] = {}
        for r in responses:
            if (other := pairs.setdefault(r.name, r)) is not r:
                raise InputError(
                    f"pairs: {other.output}.{other.source} and {r.output}.{r.source} would both be "
                    f"called {r.name}; rename a signal"
                )
        integrating = dict.fromkeys(r.output for r in responses if r.integrating)
        states = [
            *(x for r in responses for x in r.states),
            *(f"{y}_integral" for y in integrating),
        ]
        values = {f"{r.name}_{key}": value for r in responses for key, value in r.values.items()}
        spreads = {f"{r.name}_{key}": value for r in responses for key, value in r.spreads.items()}
        lags = {f"{r.name}_{key}": "a lag" for r in responses for key in r.lags}
        self.uncertainties, self.positive = MappingProxyType(spreads), MappingProxyType(lags)
        loads = [f"{r.name}_{k}" for r in responses if r.source in unmeasured for k in r.values]
        self.unmeasured = frozenset([*unmeasured, *loads])

        def equations(v: Any) -> dict[str, Any]:
            results: dict[str, Any] = dict(outputs)
            for y in integrating:
                results[y] += getattr(v, f"{y}_integral")
            for r in responses:
                results[r.output] = results[r.output] + r.follow(v, rest[r.source], results)
            return results

        super().__init__(
            time_unit=time_unit,
            states=dict.fromkeys(states, 0.0),
            inputs=inputs,
            disturbances=disturbances,
            parameters={**unmeasured, **values},
            outputs=[*outputs],
            equations=equations,
            delay_order=delay_order,
        )
