"""The compiled parts of an NMPC iteration: shift, linearise, condense, and try a step.

One stage is built with its sensitivities and mapped over the horizon, so the size of the code
hardly depends on the horizon. The iterate holds the moves z, each input divided by its span, and
the shooting nodes X = [x_1 ... x_N]. Stage k takes (x_k, u_k) to x_k+1 and to the controlled
variables y_k+1 there.
"""

from bisect import bisect_right
from dataclasses import dataclass

import casadi as ca
import numpy as np

from steadyloop.model.kernel import named_function
from steadyloop.model.process import Process
from steadyloop.model.slopes import with_slopes

# Up to this many multiplications a stage, condensing is faster written out than by BLAS.
_UNROLL_LIMIT = 4000


@dataclass(frozen=True)
class Horizon:
    """`moves` moves, `interval` samples apart and the last one held, over `steps` samples.

    For uneven blocks, `starts` lists each move's step, from 0. `terminal` adds a terminal cost.
    """

    steps: int
    moves: int
    interval: int = 1
    first_costed: int = 1
    starts: tuple[int, ...] = ()
    terminal: bool = False

    @property
    def move_of_step(self) -> list[int]:
        if self.starts:
            return [bisect_right(self.starts, k) - 1 for k in range(self.steps)]
        return [min(k // self.interval, self.moves - 1) for k in range(self.steps)]


class NmpcKernels:
    """Builds `shift`, `linearise`, `attempt`, `advance` and, for a small problem, `condense`.

    They share arrays by name.
    """

    def __init__(self, process: Process, controlled: list[int], horizon: Horizon) -> None:
        self._process, self._controlled, self._horizon = process, controlled, horizon
        self._span = ca.DM(process.input_high - process.input_low)
        self._nx, self._nu, self._ny = len(process.states), self._span.numel(), len(controlled)
        nx, nu, ny, n, m = self._nx, self._nu, self._ny, horizon.steps, horizon.moves
        shapes = {
            "iterate": (nu * m + nx * n, 1),
            "trial": (nu * m + nx * n, 1),
            "x0": (nx, 1),
            "w": (len(process.w_nominal), 1),  # its inputs are added to the commands
            "u_now": (nu, 1),
            "limit_weight": (ny, 1),
            **dict.fromkeys(["setpoint", "y_low", "y_high", "weight", "linear_weight"], (ny, n)),
            "end_weight": (nx + nu, nx + nu),
            "end_point": (nx + nu, 1),
            **dict.fromkeys(["u_low", "u_high", "max_move", "move_weight"], (nu, 1)),
            **dict.fromkeys(["target", "target_weight", "u_linear_weight"], (nu, 1)),
            **dict.fromkeys(["z_low", "z_high"], (nu, m)),
            "side": (nu, m),  # -1 for a move that is held at its low bound, 1 at its high one
            "gradient": (nu * m, 1),
            "move_selector": (m, n),
            "slopes": (nx + ny, (nx + nu) * n),
            "defects": (nx, n),
            "y": (ny, n),
            "dz": (nu * m, 1),
            "length": (1, 1),
            "penalty": (nx, n),
        }
        self._symbols = {name: ca.MX.sym(name, *shape) for name, shape in shapes.items()}
        self._z_now = self._symbols["u_now"] / self._span
        self.functions = [self._shift(), self._linearise(), self._attempt(), self._advance()]
        if nu * m * nx * (nx + ny) <= _UNROLL_LIMIT:
            self.functions.append(self._condense())

    def _function(self, name: str, outputs: dict[str, ca.MX]) -> ca.Function:
        used = ca.veccat(*outputs.values())
        inputs = {key: s for key, s in self._symbols.items() if ca.depends_on(used, s)}
        return named_function(name, inputs, outputs)

    def _split(self, iterate: ca.MX) -> tuple[ca.MX, ca.MX]:
        n = self._nu * self._horizon.moves
        return iterate[:n].reshape((self._nu, -1)), iterate[n:].reshape((self._nx, -1))

    def _per_step(self, z: ca.MX) -> ca.MX:
        return z[:, self._horizon.move_of_step]

    def _over_horizon(self, stage: ca.Function, z: ca.MX, nodes: ca.MX) -> list[ca.MX]:
        starts = ca.horzcat(self._symbols["x0"], nodes[:, :-1])
        return list(stage.map(self._horizon.steps)(starts, self._per_step(z), self._symbols["w"]))

    def _stage(self, slopes: bool) -> ca.Function:
        """(x, z, w) -> (x', y'), and with `slopes` also d[x', y'] / d[x, z]."""
        process, nx, nu = self._process, self._nx, self._nu
        kind = ca.SX if process.scheme.substeps == 1 else ca.MX
        x, z, w = kind.sym("x", nx), kind.sym("z", nu), kind.sym("w", len(process.w_nominal))
        held = ca.vertcat(z * self._span + w[:nu], w[nu:])
        if not slopes:
            end = process.step(x, held)
            y = process.measure(end, held)[self._controlled]
            return ca.Function("stage", [x, z, w], [end, y])
        directions = np.eye(len(process.w_nominal), nu) * self._span.full().T
        end, ab = process.step_with_slopes(directions)(x, held)
        y, cd = with_slopes(process.measure, directions)(end, held)
        cd = cd[self._controlled, :]
        through = cd[:, :nx] @ ab + ca.horzcat(kind(self._ny, nx), cd[:, nx:])
        results = [end, y[self._controlled], ca.densify(ca.vertcat(ab, through))]
        return ca.Function("stage_slopes", [x, z, w], results)

    def _moves(self, z: ca.MX) -> ca.MX:
        return z - ca.horzcat(self._z_now, z[:, :-1])

    def _outside(self, y: ca.MX) -> ca.MX:
        s = self._symbols
        return ca.fmax(y - s["y_high"], 0) + ca.fmin(y - s["y_low"], 0)

    def _input_cost(self, z: ca.MX) -> ca.MX:
        s, held = self._symbols, self._per_step(z)
        return ca.sum(s["move_weight"] * self._moves(z) ** 2) + ca.sum(
            s["target_weight"] * (held - s["target"]) ** 2 + s["u_linear_weight"] * held
        )

    def _end(self, z: ca.MX, nodes: ca.MX) -> tuple[ca.MX, ca.MX]:
        """The terminal cost, and its slope against the last node and the last move."""
        if not self._horizon.terminal:
            return ca.MX(0), ca.MX.zeros(self._nx + self._nu)
        away = ca.vertcat(nodes[:, -1], z[:, -1]) - self._symbols["end_point"]
        pull = self._symbols["end_weight"] @ away
        return ca.dot(away, pull), 2 * pull

    def _cost(self, z: ca.MX, nodes: ca.MX, y: ca.MX) -> ca.MX:
        s = self._symbols
        return (
            self._input_cost(z)
            + self._end(z, nodes)[0]
            + ca.sum(
                s["weight"] * (y - s["setpoint"]) ** 2
                + s["linear_weight"] * (y - s["setpoint"])
                + s["limit_weight"] * self._outside(y) ** 2
            )
        )

    def _tracking_slope(self, y: ca.MX) -> ca.MX:
        s = self._symbols
        return 2 * s["weight"] * (y - s["setpoint"]) + s["linear_weight"]

    def _shift(self) -> ca.Function:
        """The last solution, one sample on, with its moves brought inside the hard limits.

        An input that is outside its limits cannot jump back: its limits widen to what the move
        limit lets it reach, so the problem is always feasible.
        """
        s, horizon = self._symbols, self._horizon
        z, nodes = self._split(s["trial"])
        if horizon.move_of_step[horizon.moves - 1] == horizon.moves - 1:  # no move is blocked
            z = ca.horzcat(z[:, 1:], z[:, -1])
        reach = s["max_move"] @ ca.DM(range(1, horizon.moves + 1)).T
        low = ca.fmin(s["u_low"], self._z_now + reach)
        high = ca.fmax(s["u_high"], self._z_now - reach)
        # The first move's limit is a plain bound, which spares most scans a general constraint.
        low = ca.fmax(low, self._z_now - reach)
        high = ca.fmin(high, self._z_now + reach)

        before, wish, lo, hi, move = (ca.SX.sym(name, self._nu) for name in "bwlhm")
        inside = ca.fmin(ca.fmax(ca.fmin(ca.fmax(wish, before - move), before + move), lo), hi)
        clip = ca.Function("clip", [before, wish, lo, hi, move], [inside])
        z = _accumulate(clip, horizon.moves)(self._z_now, z, low, high, s["max_move"])
        iterate = ca.veccat(z, nodes[:, 1:], nodes[:, -1])
        return self._function("shift", {"iterate": iterate, "z_low": low, "z_high": high})

    def _linearise(self) -> ca.Function:
        """The QP in dz alone: predictions are y_free + G dz, once the defects are closed."""
        s, nu, n, m = self._symbols, self._nu, self._horizon.steps, self._horizon.moves
        z, nodes = self._split(s["iterate"])
        ends, y, slopes = self._over_horizon(self._stage(slopes=True), z, nodes)
        defects = ends - nodes
        dx, dy = self._propagate(slopes, defects, ca.MX.zeros(nu, n))
        y_free = y + dy

        _, end = self._end(z, nodes + dx)
        _, through_outputs = self._costates(slopes, self._tracking_slope(y_free), end)
        gradient = ca.gradient(self._input_cost(z), s["iterate"])[: nu * m] + ca.vec(
            through_outputs @ ca.sparsify(ca.DM(np.eye(m)[self._horizon.move_of_step]))
        )
        return self._function(
            "linearise",
            {
                "slopes": slopes,
                "defects": defects,
                "y": y,
                "y_free": ca.vec(y_free),
                "gradient": gradient,
                "dz_low": ca.vec(s["z_low"] - z),
                "dz_high": ca.vec(s["z_high"] - z),
                "moves": ca.vec(self._moves(z)),
                "finite": ca.sum(0 * ca.sumsqr(slopes) + ca.sumsqr(gradient)),
            },
        )

    def _condense(self) -> ca.Function:
        """G, and G with each row times twice its weight; their product is the Hessian.

        `influence` is how much each input's first move does to the outputs.
        """
        s, nx, nu, ny = self._symbols, self._nx, self._nu, self._ny
        n, m = self._horizon.steps, self._horizon.moves
        S, J = ca.SX.sym("S", nu * m, nx), ca.SX.sym("J", nx + ny, nx + nu)
        selector, weight = ca.SX.sym("selector", m), ca.SX.sym("weight", ny)
        both = S @ J[:, :nx].T + ca.kron(selector, J[:, nx:].T)
        G = both[:, nx:]
        results = [both[:, :nx], G, G * ca.repmat(2 * weight.T, nu * m, 1)]
        stage = ca.Function("condense_stage", [S, J, selector, weight], results)
        reach, G, weighted = _accumulate(stage, n)(
            ca.MX.zeros(nu * m, nx), s["slopes"], s["move_selector"], s["weight"]
        )
        spans = ca.DM(np.tile(self._process.y_span[self._controlled], n))
        outputs = {"G": G, "G_weighted": weighted, "influence": G[:nu, :] ** 2 @ spans**-2}
        return self._function("condense", outputs | {"S_end": reach[:, -nx:]})

    def _attempt(self) -> ca.Function:
        """Go `length` along dz, and judge the result by cost + penalty * |defects|."""
        s, nu = self._symbols, self._nu
        z, nodes = self._split(s["iterate"])
        dz = s["dz"].reshape((nu, -1))
        dx, dy = self._propagate(s["slopes"], s["defects"], self._per_step(dz))
        y_linear = s["y"] + dy
        outside = self._outside(y_linear)
        costates, _ = self._costates(
            s["slopes"],
            self._tracking_slope(y_linear) + 2 * s["limit_weight"] * outside,
            self._end(z + dz, nodes + dx)[1],
        )
        # Powell's rule: no less than the multiplier, so that the step is a descent direction.
        needed = 1.1 * ca.fabs(costates)
        penalty = ca.fmax(needed, (needed + s["penalty"]) / 2)

        z_trial, nodes_trial = z + s["length"] * dz, nodes + s["length"] * dx
        ends, y = self._over_horizon(self._stage(slopes=False), z_trial, nodes_trial)
        defects = ca.fabs(ends - nodes_trial)
        merit = self._cost(z, nodes, s["y"]) + ca.dot(penalty, ca.fabs(s["defects"]))
        cost = self._cost(z_trial, nodes_trial, y)
        too_fast = ca.fabs(self._moves(z + dz)) - s["max_move"]
        verdict = ca.vertcat(
            merit - self._cost(z + dz, nodes + dx, y_linear),
            merit - cost - ca.dot(penalty, defects),
            ca.norm_inf(dz),
            ca.norm_inf(defects / ca.DM(self._process.x_scale)),
            ca.fmax(ca.norm_inf(s["limit_weight"] * outside), ca.mmax(too_fast) - 1e-9),
        )
        return self._function(
            "attempt",
            {
                "trial": ca.veccat(z_trial, nodes_trial),
                "u_plan": self._per_step(z_trial) * self._span,
                "y_plan": y,
                "cost": cost,
                "next_penalty": penalty,
                "verdict": verdict,
            },
        )

    def _advance(self) -> ca.Function:
        """Take dz, but put each move that has a `side` on that bound.

        `progress` is the step's size, the defect before it, 1 if it meets no other limit, and 1 if
        the cost presses each of those moves against its bound.
        """
        s = self._symbols
        z, nodes = self._split(s["iterate"])
        low, high, side = s["z_low"], s["z_high"], s["side"]
        dz = (
            (side == 0) * s["dz"].reshape(z.shape)
            + (side < 0) * (low - z)
            + (side > 0) * (high - z)
        )
        dx, dy = self._propagate(s["slopes"], s["defects"], self._per_step(dz))
        z, y = z + dz, s["y"] + dy
        within = ca.veccat(  # a NaN fails each of these
            ca.logic_or(side != 0, (low < z) * (z < high)),
            ca.fabs(self._moves(z)) <= s["max_move"] + 1e-9,
            ca.fabs(s["limit_weight"] * self._outside(y)) + 0 * y <= 0,
        )
        pressed = ca.logic_or(side * s["gradient"].reshape(z.shape) <= 0, low == high)
        defect = ca.norm_inf(s["defects"] / ca.DM(self._process.x_scale))
        return self._function(
            "advance",
            {
                "ahead": ca.veccat(z, nodes + dx),
                "u_plan": self._per_step(z) * self._span,
                "y_plan": y,
                "progress": ca.vertcat(ca.norm_inf(dz), defect, ca.mmin(within), ca.mmin(pressed)),
            },
        )

    def _propagate(self, slopes: ca.MX, defects: ca.MX, dz: ca.MX) -> tuple[ca.MX, ca.MX]:
        """The linearised change of the nodes and of the outputs."""
        nx, nu = self._nx, self._nu
        dx, J = ca.SX.sym("dx", nx), ca.SX.sym("J", nx + self._ny, nx + nu)
        defect, du = ca.SX.sym("defect", nx), ca.SX.sym("du", nu)
        change = J @ ca.vertcat(dx, du)
        stage = ca.Function("forward", [dx, J, defect, du], [change[:nx] + defect, change[nx:]])
        dx, dy = _accumulate(stage, self._horizon.steps)(ca.MX.zeros(nx), slopes, defects, dz)
        return dx, dy

    def _costates(self, slopes: ca.MX, cost_slope: ca.MX, end: ca.MX) -> tuple[ca.MX, ca.MX]:
        """The slope of a cost on the outputs, against each defect and each stage's input."""
        nx, nu, n = self._nx, self._nu, self._horizon.steps
        later, J = ca.SX.sym("later", nx), ca.SX.sym("J", nx + self._ny, nx + nu)
        q = ca.SX.sym("q", self._ny)
        slope = J.T @ ca.vertcat(later, q)
        stage = ca.Function("backward", [later, J, q], [slope[:nx], later, slope[nx:]])
        stages = ca.horzsplit(slopes, nx + nu)
        _, costates, inputs = _accumulate(stage, n)(
            end[:nx], ca.horzcat(*reversed(stages)), cost_slope[:, ::-1]
        )
        return costates[:, ::-1], inputs[:, ::-1] + ca.horzcat(ca.MX(nu, n - 1), end[nx:])


def _accumulate(stage: ca.Function, count: int) -> ca.Function:
    """Run `stage` `count` times, feeding its first output back as its first input."""
    return stage.mapaccum(f"{stage.name()}_all", count, {"base": -1})
