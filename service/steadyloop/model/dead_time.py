"""Dead time as four more states, so that every method can work with it.

The states are the coefficients of the input's recent past in Legendre polynomials, which gives the
(3, 4) Padé approximation. Each has the first added to it, so all of them rest at the input's value.
"""

import casadi as ca

ORDER = 4


def state_names(name: str) -> list[str]:
    return [f"{name}_delay{i}" for i in range(1, ORDER + 1)]


def delayed(signal: ca.SX, states: list[ca.SX], dead_time: ca.SX) -> tuple[ca.SX, list[ca.SX]]:
    """`signal` as it was `dead_time` ago, and the rates of the states."""
    past = [states[0], *(state - states[0] for state in states[1:])]
    rates = [
        (2 * i + 1)
        * (
            (-1) ** i * signal
            - sum((1 if i < j else (-1) ** (i - j)) * m for j, m in enumerate(past))
        )
        / dead_time
        for i in range(ORDER)
    ]
    return sum(past), [rates[0], *(rate + rates[0] for rate in rates[1:])]
