"""State-space matrices for transfer functions, and continuous ones for discrete systems.

A discrete system is taken to hold its inputs over each sample, so [[A, B], [0, 0]] is the logarithm
of [[Ad, Bd], [0, I]] over the sample time. That fails for a pole at zero or on the negative axis.
"""

import warnings
from collections.abc import Mapping

import numpy as np
from scipy.linalg import block_diag, logm, matrix_balance

from steadyloop.errors import InputError
from steadyloop.model.arrays import Array

Matrices = tuple[Array, Array, Array, Array]

_NEW = 1e-10  # the least share of a direction that makes it a further state; well above rounding
_ON_AXIS = 1e-8  # a discrete pole this near zero or the negative axis is taken to lie on it


def of_ratio(numerator: Array, denominator: Array, period: float) -> tuple[Matrices, float]:
    """One transfer function, and the dead time that its poles at z = 0 stand for."""
    top, bottom = (np.trim_zeros(np.array(p, float), "f") for p in (numerator, denominator))
    if len(top) > len(bottom):
        raise InputError("the transfer function has more zeros than poles; add a lag")
    late = 0
    while period and len(top) and bottom[-1] == 0 and (top[-1] == 0 or len(top) < len(bottom)):
        top, late = (top[:-1], late) if top[-1] == 0 else (top, late + 1)
        bottom = bottom[:-1]
    n = len(bottom) - 1
    top, bottom = np.pad(top, (n + 1 - len(top), 0)) / bottom[0], bottom / bottom[0]
    A = np.eye(n, k=-1)
    A[:1] = -bottom[1:]
    canonical = A, np.eye(n, 1), (top[1:] - top[0] * bottom[1:])[None], top[:1, None]
    return continuous(_balanced(canonical), period), late * period


def continuous(system: Matrices, period: float) -> Matrices:
    """The system that gives the same samples. A `period` of 0 says that it is continuous."""
    A, B, C, D = system
    if not all(np.isfinite(matrix).all() for matrix in system):
        raise InputError("the system holds a number that is not finite")
    if not (period and len(A)):
        return system
    for pole in np.linalg.eigvals(A):
        if pole.real < _ON_AXIS and abs(pole.imag) < _ON_AXIS:
            raise InputError(
                f"no continuous system has the discrete pole {pole.real:.3g}. If it stands for a "
                "delay, take it out and give `dead_times`; otherwise give a continuous system"
            )
    n, m = B.shape
    with warnings.catch_warnings(action="ignore"):  # about its own estimate of rounding
        both = logm(np.block([[A, B], [np.zeros((m, n)), np.eye(m)]])).real / period
    return both[:n, :n], both[:n, n:], C, D


def side_by_side(entries: Mapping[tuple[int, int], Matrices], rows: int, columns: int) -> Matrices:
    """One system from those of single (row, column) pairs."""
    A = block_diag(np.zeros((0, 0)), *(entry[0] for entry in entries.values() if len(entry[0])))
    B, C, D = np.zeros((len(A), columns)), np.zeros((rows, len(A))), np.zeros((rows, columns))
    first = 0
    for (i, j), (_, b, c, d) in entries.items():
        own = slice(first, first := first + len(b))
        B[own, j], C[i, own], D[i, j] = b[:, 0], c[0], d[0, 0]
    return A, B, C, D


def minimal(system: Matrices) -> Matrices:
    """Less what no input reaches or no output shows, such as a pole that several pairs share."""
    A, B, C, D = system
    T = _reached(A, B)
    A, B, C = T.T @ A @ T, T.T @ B, C @ T
    T = _reached(A.T, C.T)
    return T.T @ A @ T, T.T @ B, C @ T, D


def _reached(A: Array, B: Array) -> Array:
    """An orthonormal basis of B, A B, A^2 B...; or the identity if that spans all."""
    basis, size = np.zeros((len(A), 0)), np.abs(A).max(initial=0.0)
    waiting = [(column, np.linalg.norm(column)) for column in B.T]
    while waiting and basis.shape[1] < len(A):
        vector, whole = waiting.pop(0)
        for _ in range(2):  # once more, against rounding
            vector = vector - basis @ (basis.T @ vector)
        if (length := np.linalg.norm(vector)) > _NEW * whole:
            basis = np.column_stack([basis, vector / length])
            waiting.append((A @ basis[:, -1], size))
    return basis if basis.shape[1] < len(A) else np.eye(len(A))


def _balanced(system: Matrices) -> Matrices:
    """With states of like size, whatever the units of time and of the signals."""
    A, B, C, D = system
    if not (len(A) and C.any()):
        return np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), D
    A, (scale, _) = matrix_balance(A, permute=False, separate=True)
    B, C = B / scale[:, None], C * scale
    even = np.sqrt(np.linalg.norm(C) / np.linalg.norm(B))
    return A, B * even, C / even, D
