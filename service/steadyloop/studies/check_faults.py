"""Whether each listed fault can be seen and told from the others, in the linearised model."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from steadyloop.config.spec import UnitSpec
from steadyloop.diagnosis.interface import Fault
from steadyloop.estimation.disturbance_states import linearise
from steadyloop.model.arrays import Array
from steadyloop.scan.faults import listed_faults
from steadyloop.studies.remarks import Remark

_SAMPLES = 300
_ALIKE = 1 - 1e-6


def check_faults(spec: UnitSpec) -> Iterator[Remark]:
    faults = listed_faults(spec)
    responses = {name: _response(spec, fault) for name, fault in faults.items()}
    remarks = []
    for name, (path, settled) in dict(responses).items():
        if not path.any():
            remarks.append(
                Remark("faults", "warning", f"{name} cannot be detected: no sensor sees it")
            )
            del responses[name]
        elif not settled.any():
            remarks.append(Remark("faults", "note", f"{name} shows only while the plant moves"))
    for (a, one), (b, two) in combinations(responses.items(), 2):
        paths, ends = (abs(float(p @ q)) > _ALIKE for p, q in zip(one, two, strict=True))
        if paths and "stuck" in (faults[a].kind, faults[b].kind):
            remarks.append(
                Remark("faults", "note", f"{a} and {b} differ only once the input moves")
            )
        elif paths:
            remarks.append(Remark("faults", "warning", f"{a} and {b} cannot be told apart"))
        elif ends:
            remarks.append(Remark("faults", "note", f"{a} and {b} differ only as they set in"))
    yield from remarks
    if not remarks:
        text = "each can be detected and told from the others" if faults else "none is listed"
        yield Remark("faults", "ok", text)


def _response(spec: UnitSpec, fault: Fault) -> tuple[Array, Array]:
    """What a step does to the readings, in time and in the end; each of length 1, or 0."""
    process, nx = spec.process, len(spec.process.states)
    AB, CD = linearise(process, fault.direction[:, None])
    A, C = AB[:, :nx], CD[:, :nx] / process.noise[:, None]
    direct, x, rows = CD[:, nx] / process.noise, np.zeros(nx), []
    damping = min(1 / np.abs(np.linalg.eigvals(A)).max(), 1.0)
    for k in range(_SAMPLES):
        x = damping * A @ x + damping**k * AB[:, nx]
        rows.append(C @ x + damping**k * direct)
    path = np.concatenate(rows)
    settled = C @ np.linalg.lstsq((1 + 1e-9) * np.eye(nx) - A, AB[:, nx])[0] + direct
    size, end = np.linalg.norm(path), np.linalg.norm(settled)
    return path / (size or 1.0), settled / end if end > 1e-6 * size / _SAMPLES else 0 * settled
