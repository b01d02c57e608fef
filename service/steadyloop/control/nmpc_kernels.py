"""The compiled parts of an NMPC solve: pose the problem, linearise it, and take the QP's step.

One stage is built with its sensitivities and mapped over the horizon, so the size of the code
hardly depends on the horizon. The iterate holds the moves z, each input divided by its span, and
the shooting nodes X = [x_1 ... x_N]. Stage k takes (x_k, u_k) to x_k+1 and to the controlled
variables y_k+1 there. Costs and limits are on the rows [z, the changes of z, y], all in spans.
"""

import casadi as ca
import numpy as np

from steadyloop.control.horizon import Horizon
from steadyloop.model.kernel import named_function
from steadyloop.model.process import Process
from steadyloop.model.slopes import with_slopes

_REGULARISATION = 1e-8  # of the largest weight: it keeps the QP convex where weights are zero


class NmpcKernels:
    """Builds `weigh`, `pose`, `linearise` and `advance`, which share arrays by name with the QP.

    `pattern` is the sparsity of one step's `slopes`.
    """

    def __init__(self, process: Process, controlled: list[int], horizon: Horizon) -> None:
        self._process, self._controlled, self._horizon = process, controlled, horizon
        self._span = ca.DM(process.input_high - process.input_low)
        self._y_span = ca.DM(process.y_span[controlled])
        self._nx, self._nu, self._ny = len(process.states), self._span.numel(), len(controlled)
        nx, nu, ny, n, m = self._nx, self._nu, self._ny, horizon.steps, horizon.moves
        per_input = "u_now u_low u_high max_move move_weight target target_weight u_linear_weight"
        per_row = "aim quadratic linear low high limit_cost values rows last_side"
        shapes = {
            # In engineering units:
            "x0": (nx, 1),
            "w": (len(process.w_nominal), 1),
            **dict.fromkeys(per_input.split(), (nu, 1)),
            **dict.fromkeys(["weight", "linear_weight", "limit_weight"], (ny, 1)),
            **dict.fromkeys(["setpoint", "y_low", "y_high"], (ny, n)),
            "end_weight": (nx + nu, nx + nu),
            "end_point": (nx + nu, 1),
            # In the solver's:
            **dict.fromkeys(["iterate", "trial"], (nu * m + nx * n, 1)),
            **dict.fromkeys(per_row.split(), (2 * nu * m + ny * n, 1)),
            **dict.fromkeys(["defects", "dx", "costates", "penalty", "last_penalty"], (nx, n)),
            "end_curvature": (nx + nu, nx + nu),
            "standing": (3, 1),
            "solved": (1, 1),
        }
        self._symbols = {name: ca.MX.sym(name, *shape) for name, shape in shapes.items()}
        self._z_now = self._symbols["u_now"] / self._span
        self._end_scale = ca.vertcat(ca.DM.ones(nx), self._span)
        stage, self.pattern = self._stage()
        self.functions = [self._weigh(), self._pose(), self._linearise(stage), self._advance()]

    def _function(self, name: str, outputs: dict[str, ca.MX]) -> ca.Function:
        used = {symbol.name() for symbol in ca.symvar(ca.veccat(*outputs.values()))}
        inputs = {key: s for key, s in self._symbols.items() if key in used}
        return named_function(name, inputs, outputs)

    def _split(self, iterate: ca.MX) -> tuple[ca.MX, ca.MX]:
        n = self._nu * self._horizon.moves
        z, nodes = ca.vertsplit(iterate, [0, n, iterate.numel()])
        return z.reshape((self._nu, -1)), nodes.reshape((self._nx, -1))

    def _split_rows(self, rows: ca.MX) -> list[ca.MX]:
        n = self._nu * self._horizon.moves
        z, moves, y = ca.vertsplit(rows, [0, n, 2 * n, rows.numel()])
        return [z.reshape((self._nu, -1)), moves.reshape((self._nu, -1)), y.reshape((self._ny, -1))]

    def _rows(self, z: ca.MX | float, moves: ca.MX | float, y: ca.MX | float) -> ca.MX:
        """Join the three parts. One number or one column stands for every step."""
        per_move, per_step = (self._nu, self._horizon.moves), (self._ny, self._horizon.steps)
        parts = zip((z, moves, y), (per_move, per_move, per_step), strict=True)
        return ca.veccat(*(_spread(ca.MX(part), *shape) for part, shape in parts))

    def _stage(self) -> tuple[ca.Function, ca.Sparsity]:
        """(x, z, w) -> (x', y', the entries of d[x', z, y'] / d[x, z] that can be nonzero)."""
        process, nx, nu = self._process, self._nx, self._nu
        kind = ca.SX if process.scheme.substeps == 1 else ca.MX
        x, z, w = kind.sym("x", nx), kind.sym("z", nu), kind.sym("w", len(process.w_nominal))
        held = ca.vertcat(z * self._span + w[:nu], w[nu:])
        directions = np.eye(len(process.w_nominal), nu) * self._span.full().T
        end, ab = process.step_with_slopes(directions)(x, held)
        y, cd = with_slopes(process.measure, directions)(end, held)
        in_spans = ca.diag(1 / self._y_span)
        y, cd = in_spans @ y[self._controlled], in_spans @ cd[self._controlled, :]
        through = cd[:, :nx] @ ab + ca.horzcat(kind(self._ny, nx), cd[:, nx:])
        slopes = ca.vertcat(ab, ca.horzcat(kind(nu, nx), kind.eye(nu)), through)
        results = [ca.densify(end), ca.densify(y), ca.vec(slopes.nz[:])]
        return ca.Function("stage", [x, z, w], results), slopes.sparsity()

    def _end(self, z: ca.MX, nodes: ca.MX) -> tuple[ca.MX, ca.MX]:
        """The terminal cost, and its slope against the last node and the last move."""
        if not self._horizon.terminal:
            return ca.MX(0), ca.MX.zeros(self._nx + self._nu)
        away = ca.vertcat(nodes[:, -1], z[:, -1]) - self._symbols["end_point"] / self._end_scale
        slope = self._symbols["end_curvature"] @ away
        return ca.dot(away, slope) / 2, slope

    def _cost(self, values: ca.MX, z: ca.MX, nodes: ca.MX) -> ca.MX:
        s, n = self._symbols, 2 * z.numel()
        away, y = values - s["aim"], values[n:]
        outside = _positive(y - s["high"][n:]) - _positive(s["low"][n:] - y)
        return (
            ca.dot(s["quadratic"] * away + s["linear"], away)
            + ca.dot(s["limit_cost"][n:] * outside, outside)
            + self._end(z, nodes)[0]
        )

    def _pose(self) -> ca.Function:
        """This scan's aims and limits, and the last solution one sample on as the first iterate.

        An input that is outside its limits cannot jump back: its limits widen to what the move
        limit lets it reach, so the problem is always feasible.
        """
        s, horizon, span = self._symbols, self._horizon, self._span
        z, nodes = self._split(s["trial"])
        z_side, move_side, y_side = self._split_rows(s["last_side"])
        if horizon.move_of_step[horizon.moves - 1] == horizon.moves - 1:  # no move is blocked
            z, z_side, move_side = _shifted(z), _shifted(z_side), _shifted(move_side)
        max_move = s["max_move"] / span
        reach = max_move @ ca.DM(range(1, horizon.moves + 1)).T
        low = ca.fmin(s["u_low"] / span, self._z_now + reach)
        high = ca.fmax(s["u_high"] / span, self._z_now - reach)

        before, wish, lo, hi, move = (ca.SX.sym(name, self._nu) for name in "bwlhm")
        inside = ca.fmin(ca.fmax(ca.fmin(ca.fmax(wish, before - move), before + move), lo), hi)
        clip = ca.Function("clip", [before, wish, lo, hi, move], [inside])
        clip_all = clip.mapaccum("clip_all", horizon.moves, {"base": -1})
        z = clip_all(self._z_now, z, low, high, max_move)
        outputs = {
            "iterate": ca.veccat(z, _shifted(nodes)),
            "side": self._rows(z_side, move_side, _shifted(y_side)),
            "low": self._rows(low, -max_move, s["y_low"] / self._y_span),
            "high": self._rows(high, max_move, s["y_high"] / self._y_span),
            "aim": self._rows(s["target"] / span, 0, s["setpoint"] / self._y_span),
            "last_penalty": ca.MX.zeros(nodes.shape),
        }
        return self._function("pose", outputs)

    def _weigh(self) -> ca.Function:
        """The cost is normalised, so that the solver's tolerances mean the same in any units."""
        s, horizon, span, y_span = self._symbols, self._horizon, self._span, self._y_span
        weights = [
            *(s[name] * span**2 for name in ("target_weight", "move_weight")),
            s["weight"] * y_span**2,
            s["u_linear_weight"] * span,
            s["linear_weight"] * y_span,
        ]
        size = ca.norm_inf(ca.vertcat(*weights))
        size += size == 0
        target, move, error, u_linear, y_linear = (weight / size for weight in weights)
        held = ca.DM(np.bincount(horizon.move_of_step)).T
        costed = ca.DM(1.0 * (np.arange(1, horizon.steps + 1) >= horizon.first_costed)).T
        quadratic = self._rows(target @ held, move, error @ costed)
        limit = s["limit_weight"] * y_span**2 / size
        end = ca.MX.zeros(s["end_weight"].shape)
        if horizon.terminal:
            end = s["end_weight"] * self._end_scale * (2 / size)
            end = end.T * self._end_scale
        outputs = {
            "quadratic": quadratic,
            "curvature": 2 * quadratic + self._rows(_REGULARISATION, 0, 0),
            "linear": self._rows(u_linear @ held, 0, y_linear @ costed),
            "limit_cost": self._rows(0, 0, limit),
            "compliance": self._rows(0, 0, 0.5 / ca.fabs(limit)),
            "end_curvature": end,
        }
        return self._function("weigh", outputs)

    def _linearise(self, stage: ca.Function) -> ca.Function:
        """The QP at the iterate. `standing` is its merit, its largest defect and its cost.

        The merit is cost + penalty * |defects|.
        """
        s, nu, horizon = self._symbols, self._nu, self._horizon
        z, nodes = self._split(s["iterate"])
        # Where the inputs in w differ from the commands, that offset is taken to last.
        w = ca.vertcat(s["w"][:nu] - s["u_now"], s["w"][nu:])
        starts = ca.horzcat(s["x0"], nodes[:, :-1])
        ends, y, slopes = stage.map(horizon.steps)(starts, z[:, horizon.move_of_step], w)
        values = self._rows(z, z - ca.horzcat(self._z_now, z[:, :-1]), y)
        defects, cost = ends - nodes, self._cost(values, z, nodes)
        return self._function(
            "linearise",
            {
                "slopes": slopes,
                "defects": defects,
                "values": values,
                "slope": 2 * s["quadratic"] * (values - s["aim"]) + s["linear"],
                "end_slope": self._end(z, nodes)[1],
                "room_below": s["low"] - values,
                "room_above": s["high"] - values,
                "standing": ca.vertcat(
                    cost + ca.dot(s["last_penalty"], ca.fabs(defects)),
                    ca.norm_inf(defects / ca.DM(self._process.x_scale)),
                    cost,
                ),
            },
        )

    def _advance(self) -> ca.Function:
        """The `trial` at the end of the QP's step, and the plan there.

        `promise` is the largest change of an input, the iterate's merit under the new penalty,
        and the cost that the QP expects. That merit is not finite if the QP has failed.
        """
        s = self._symbols
        _, nodes = self._split(s["iterate"])
        values, nodes = s["values"] + s["rows"], nodes + s["dx"]
        z, _, y = self._split_rows(values)
        low, high = self._split_rows(s["low"])[0], self._split_rows(s["high"])[0]
        z = z + _positive(low - z) - _positive(z - high)  # of rounding
        # Powell's rule: no less than the multiplier, so that the step is a descent direction.
        needed = 1.1 * ca.fabs(s["costates"])
        penalty = needed + _positive(s["last_penalty"] - needed) / 2
        merit = (s["standing"][2] + ca.dot(penalty, ca.fabs(s["defects"]))) / s["solved"]
        size = ca.norm_inf(self._split_rows(s["rows"])[0])
        return self._function(
            "advance",
            {
                "trial": ca.veccat(z, nodes),
                "u_plan": (z * self._span)[:, self._horizon.move_of_step],
                "y_plan": y * self._y_span,
                "penalty": penalty,
                "promise": ca.vertcat(size, merit, self._cost(values, z, nodes)),
            },
        )


def _positive(x: ca.MX) -> ca.MX:
    return ca.fmax(x, 0)


def _shifted(columns: ca.MX) -> ca.MX:
    return ca.horzcat(columns[:, 1:], columns[:, -1])


def _spread(part: ca.MX, rows: int, columns: int) -> ca.MX:
    if not rows:
        return ca.MX(0, 1)
    return ca.repmat(part, rows // part.size1(), columns // part.size2())
