"""The Riccati QP against DAQP on the condensed problem, with which it shares no code."""

import casadi as ca
import numpy as np
import pytest

from steadyloop.control.dense_qp import DenseQp
from steadyloop.control.horizon import Horizon
from steadyloop.control.qp import RiccatiQp, quadratic_programme

NX, NU, NY = 3, 2, 2
NS = NX + NU
SHAPE = np.vstack([np.ones((NX, NS)), np.eye(NU, NS, NX), np.ones((NY, NS))])
PATTERN = ca.sparsify(ca.DM(SHAPE)).sparsity()


class RandomQp:
    """With blocked moves, pinned inputs, inputs outside their limits, and limits in conflict."""

    def __init__(self, seed, growth=1.05, limit_weight=1e3, move_weight=0.1):
        rng = self.rng = np.random.default_rng(seed)
        steps = int(rng.integers(1, 40))
        starts = (0, *(1 + np.flatnonzero(rng.random(steps - 1) < rng.choice([0.2, 1]))).tolist())
        moves = len(starts)
        self.horizon, self.n = Horizon(steps, moves, starts=starts), NU * moves
        J = SHAPE * rng.standard_normal(SHAPE.shape)
        J[:NX, :NX] *= growth / np.abs(np.linalg.eigvals(J[:NX, :NX])).max()
        J[NX:NS], J[NS:] = SHAPE[NX:NS], 0.3 * J[NS:]
        self.varies = np.tile((SHAPE * (J != 1))[*PATTERN.get_triplet()], steps)

        def rows(z, move, y):
            parts = zip((z, move, y), ((moves, NU), (moves, NU), (steps, NY)), strict=True)
            return np.concatenate([np.broadcast_to(*part).ravel() for part in parts])

        most = rng.choice([0.02, 0.1, 1], NU)
        low = rng.choice([-0.5, -0.1, 0, 0.2], NU)
        high = low + rng.choice([0, 0.3, 1], NU)
        reach = np.outer(np.arange(1, moves + 1), most)
        y_low, root = rng.uniform(-1, 0.2, NY), rng.standard_normal((NS, 2)) * rng.integers(2)
        with np.errstate(divide="ignore"):
            compliance = 0.5 / (limit_weight * rng.choice([0, 1e-3, 1, 1], NY))
        self.arrays = {
            "slopes": np.tile(J[*PATTERN.get_triplet()], steps),
            "defects": 0.02 * rng.standard_normal((steps, NX)),
            "slope": rows(0, 0, rng.standard_normal(NY)),
            "curvature": rows(1e-8, move_weight, rng.choice([0, 2.0], NY)),
            "end_slope": root @ rng.standard_normal(2),
            "end_curvature": root @ root.T,
            "room_below": rows(np.minimum(low, reach), -most, y_low),
            "room_above": rows(np.maximum(high, -reach), most, y_low + rng.choice([0, 1, np.inf])),
            "compliance": rows(0, 0, compliance),
            **{name: rows(0.0, 0, 0) for name in ("rows", "side")},
            **{name: np.zeros((steps, NX)) for name in ("dx", "costates")},
            **{name: np.zeros(NU) for name in ("u_now", "influence")},
            "x0": np.zeros(NX),
            "solved": np.zeros(1),
        }
        self.solver = quadratic_programme(self.horizon, PATTERN, self.arrays)
        if not isinstance(self.solver, RiccatiQp):
            pytest.skip("there is no C compiler")

    def disturb(self, size):
        a = self.arrays
        a["slopes"] *= 1 + size * self.varies * self.rng.standard_normal(len(self.varies))
        a["defects"] += size * self.rng.standard_normal(a["defects"].shape)

    def answers(self):
        """Ours and DAQP's."""
        theirs = {name: array.copy() for name, array in self.arrays.items()}
        for solver in (self.solver, DenseQp(self.horizon, PATTERN, theirs)):
            solver.run()
            solver.measure_influence()
        return self.arrays, theirs

    def breach(self, a):
        rows, hard = a["rows"], slice(2 * self.n)
        return np.abs(rows - np.clip(rows, a["room_below"], a["room_above"]))[hard].max()

    def cost(self, a):
        rows, soft = a["rows"], slice(2 * self.n, None)
        outside = (rows - np.clip(rows, a["room_below"], a["room_above"]))[soft]
        end = np.append(a["dx"][-1], rows[self.n - NU : self.n])
        return (
            (a["slope"] + a["curvature"] * rows / 2) @ rows
            + (a["end_slope"] + a["end_curvature"] @ end / 2) @ end
            + outside @ (outside / a["compliance"][soft]) / 2
        )


@pytest.mark.parametrize("growth", [0.7, 1.1])
def test_cold_and_warm_starts_give_the_answer_that_daqp_gives(growth):
    for seed in range(20):
        problem = RandomQp(seed, growth)
        for size in (0, 0.02):
            problem.disturb(size)
            problem.solver.forget()
            ours, theirs = problem.answers()
            assert ours["solved"] and theirs["solved"]
            for name in ("rows", "dx", "costates", "influence"):
                assert np.abs(ours[name] - theirs[name]).max() <= 1e-4 * (
                    1 + np.abs(theirs[name]).max()
                )


def test_a_factorisation_serves_again_only_while_it_is_close():
    ages = {1e-4: [], 0.5: []}
    for seed in range(20):
        for size, seen in ages.items():
            problem = RandomQp(seed, growth=0.7)
            problem.solver.run()
            problem.disturb(size)
            ours, theirs = problem.answers()
            assert problem.breach(ours) < 1e-8
            assert problem.cost(ours) == pytest.approx(problem.cost(theirs), rel=1e-4)
            seen.append(problem.solver.arrays["age"][0])
    assert set(ages[1e-4]) == {2} and ages[0.5].count(1) > 10


@pytest.mark.parametrize("hardship", [{"limit_weight": 1e7}, {"move_weight": 0}, {"growth": 1.3}])
def test_an_ill_conditioned_problem_is_solved_within_the_hard_limits(hardship):
    for seed in range(20):
        problem = RandomQp(seed, **hardship)
        ours, theirs = problem.answers()
        assert ours["solved"] and problem.breach(ours) < 1e-8
        if theirs["solved"] and problem.breach(theirs) < 1e-8:
            assert problem.cost(ours) < problem.cost(theirs) + 1e-5 * abs(problem.cost(theirs))
