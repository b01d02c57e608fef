"""The slopes of a function of (x, w), and of several steps of one, against x and directions in w.

A small model's Jacobian is written out, which is the fastest to run. A large one's would take
minutes to compile, as its code grows with the square of the states. There the code is that of one
directional derivative, and a loop runs it for each column. Columns that reach no row in common
share a pass.
"""

import casadi as ca
import numpy as np

from steadyloop.model.arrays import Array

_MOST_WRITTEN_OUT = 12_000  # operations; gcc takes about a second for so many


def with_slopes(function: ca.Function, directions: Array) -> ca.Function:
    """Extend (x, w) -> v to also give [dv/dx, dv/dw along each column of `directions`]."""
    x, w = ca.SX.sym("x", function.size1_in(0)), ca.SX.sym("w", function.size1_in(1))
    e = ca.SX.sym("e", directions.shape[1])
    value = function(x, w + ca.sparsify(ca.DM(directions)) @ e if e.numel() else w)
    results = ca.substitute([value, ca.jacobian(value, ca.vertcat(x, e))], [e], [0 * e])
    return ca.Function(f"{function.name()}_slopes", [x, w], results, {"cse": True})


def repeated_with_slopes(step: ca.Function, count: int, directions: Array) -> ca.Function:
    """As `with_slopes`, for `count` steps one after another, with w held."""
    nx = step.size1_in(0)
    one = _pattern(step, 1, directions)
    # Each pass of forward differentiation costs about what the function does.
    if step.n_instructions() * one.uni_coloring().size2() > 2 * _MOST_WRITTEN_OUT:
        return _by_columns(step, count, directions)
    single = with_slopes(step, directions)
    if count == 1:
        return single
    x, w = ca.MX.sym("x", nx), ca.MX.sym("w", step.size1_in(1))
    end, total = single(x, w)
    for _ in range(count - 1):
        end, slopes = single(end, w)
        total = slopes[:, :nx] @ total + ca.horzcat(ca.MX(nx, nx), slopes[:, nx:])
    return ca.Function("step_with_slopes", [x, w], [end, total])


def _pattern(step: ca.Function, count: int, directions: Array) -> ca.Sparsity:
    """Where the slopes after `count` steps can be other than zero."""
    nx = step.size1_in(0)
    A, B = (ca.DM(step.jac_sparsity(0, i), 1).full() for i in (0, 1))
    driven = np.hstack([np.zeros((nx, nx)), B @ np.abs(directions)])
    reached = np.eye(*driven.shape)
    for _ in range(count):
        reached = np.sign(A @ reached + driven)
    return ca.sparsify(ca.DM(reached)).sparsity()


def _by_columns(step: ca.Function, count: int, directions: Array) -> ca.Function:
    nx, ne = step.size1_in(0), directions.shape[1]
    x, w = ca.SX.sym("x", nx), ca.SX.sym("w", step.size1_in(1))
    dx, de = ca.SX.sym("dx", nx), ca.SX.sym("de", ne)
    end = step(x, w)
    dw = ca.sparsify(ca.DM(directions)) @ de if ne else ca.SX(w.numel(), 1)
    tangent = ca.cse(ca.densify(ca.jtimes(end, ca.vertcat(x, w), ca.vertcat(dx, dw))))
    # What does not depend on the direction is worked out once for all columns.
    tangent, names, factors = ca.extract_parametric(
        tangent, ca.vertcat(x, w), {"extract_trivial": True}
    )
    # The arguments of a call, as to an algebraic solver, come back in terms of other factors.
    while ca.depends_on(ca.vertcat(*factors), ca.vertcat(*names)):
        factors = ca.substitute(factors, names, factors)
    point = ca.Function("point", [x, w], [end, ca.densify(ca.vertcat(*factors))], {"cse": True})
    column = ca.Function("column", [ca.vertcat(*names), dx, de], [tangent])

    pattern = _pattern(step, count, directions)
    passes = ca.DM(pattern.uni_coloring(), 1).full()  # a 1 for each column, in that of its pass
    columns = column.map("columns", "serial", passes.shape[1], [0], [])
    start, held = ca.MX.sym("x", nx), ca.MX.sym("w", w.numel())
    state, total = start, ca.MX(ca.DM(passes[:nx]))
    for _ in range(count):
        state, shared = point(state, held)
        total = columns(shared, total, ca.DM(passes[nx:]))
    slopes = ca.project(total[:, passes.argmax(axis=1).tolist()], pattern)
    return ca.Function("step_with_slopes", [start, held], [state, slopes])
