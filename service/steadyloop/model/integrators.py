"""One step of an explicit or a stiff integrator, as a CasADi expression."""

from collections.abc import Callable

import casadi as ca

Rates = Callable[[ca.SX], ca.SX]


def runge_kutta(f: Rates, x: ca.SX, h: float) -> ca.SX:
    """The classical fourth-order method. It is stable while h |eigenvalue| < 2.78."""
    k1 = f(x)
    k2 = f(x + h / 2 * k1)
    k3 = f(x + h / 2 * k2)
    k4 = f(x + h * k3)
    return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


def rosenbrock(f: Rates, x: ca.SX, h: float) -> ca.SX:
    """RODAS3: third order and L-stable, with one factorisation and no iteration."""
    f0 = f(x)
    solve = factorise(2 / h * ca.SX.eye(x.numel()) - ca.jacobian(f0, x))
    k1 = solve(f0)
    k2 = solve(f0 + 4 / h * k1)
    k3 = solve(f(x + 2 * k1) + (k1 - k2) / h)
    k4 = solve(f(x + 2 * k1 + k3) + (k1 - k2 - 8 / 3 * k3) / h)
    return x + 2 * k1 + k3 + k4


def factorise(matrix: ca.SX) -> Callable[[ca.SX], ca.SX]:
    """Return b -> matrix^-1 b, by LU without pivoting.

    CasADi's symbolic solve uses QR, which loses twice the digits on a stiff matrix and depends on
    the units of the rows. The diagonal must dominate, or the matrix be positive definite.
    """
    n = matrix.size1()
    lu: list[dict[int, ca.SX]] = [{i: ca.SX(0)} for i in range(n)]  # each row's nonzero entries
    for i, j, value in zip(*matrix.sparsity().get_triplet(), matrix.nonzeros(), strict=True):
        if not value.is_zero():
            lu[i][j] = value
    for k in range(n):
        right = {j: value for j, value in lu[k].items() if j > k}
        for row in lu[k + 1 :]:
            if k in row:
                row[k] = row[k] / lu[k][k]
                for j, value in right.items():
                    row[j] = row.get(j, 0) - row[k] * value

    def solve(b: ca.SX) -> ca.SX:
        y = ca.vertsplit(b)
        for i in range(n):
            y[i] = y[i] - sum(lu[i][j] * y[j] for j in sorted(lu[i]) if j < i)
        for i in reversed(range(n)):
            y[i] = (y[i] - sum(lu[i][j] * y[j] for j in sorted(lu[i]) if j > i)) / lu[i][i]
        return ca.vertcat(*y)

    return solve
