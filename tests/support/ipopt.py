"""The NMPC problem as the manual states it, written out for IPOPT."""

import casadi as ca
import numpy as np


def solve_with_ipopt(process, controlled, horizon, objective, limits, x, w, now, end=None):
    """Returns the optimal inputs, a row a step. `end` is the terminal cost's matrix and point."""
    opti = ca.Opti()
    span = process.input_high - process.input_low
    moves = ca.diag(span) @ opti.variable(len(now), horizon.moves)
    nodes = opti.variable(len(x), horizon.steps)
    opti.set_initial(moves, np.tile(now[:, None], horizon.moves))
    opti.set_initial(nodes, np.tile(x[:, None], horizon.steps))
    cost, before = 0, ca.DM(now)
    for move in ca.horzsplit(moves):
        opti.subject_to(opti.bounded(limits.low, move, limits.high))
        opti.subject_to(opti.bounded(-limits.max_move, move - before, limits.max_move))
        cost += ca.dot(objective.move_weight, (move - before) ** 2)
        before = move
    inputs = []
    for k in range(horizon.steps):
        starts = horizon.starts or range(0, horizon.moves * horizon.interval, horizon.interval)
        u = moves[:, sum(start <= k for start in starts) - 1]
        setpoint, low, high = (
            np.broadcast_to(rows, (horizon.steps, len(controlled)))[k]
            for rows in (objective.setpoint, objective.low, objective.high)
        )
        held = ca.vertcat(u, w[len(now) :])
        opti.subject_to(nodes[:, k] == process.step(x, held))
        x = nodes[:, k]
        y = process.measure(x, held)[controlled]
        relief = opti.variable(len(controlled))
        opti.subject_to(opti.bounded(low, y - relief, high))
        cost += ca.dot(objective.limit_weight, relief**2)
        cost += ca.dot(objective.target_weight, (u - objective.target) ** 2)
        cost += ca.dot(objective.input_linear_weight, u)
        if k + 1 >= horizon.first_costed:
            cost += ca.dot(objective.weight, (y - setpoint) ** 2)
            cost += ca.dot(objective.linear_weight, y)
        inputs.append(u)
    if end:
        matrix, point = end
        cost += ca.bilin(matrix, ca.vertcat(x, u) - point)
    opti.minimize(cost)
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-10})
    return opti.solve().value(ca.horzcat(*inputs)).reshape(len(now), -1).T
