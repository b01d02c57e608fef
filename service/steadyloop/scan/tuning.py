"""The settings of NMPC and its estimator: those that a unit states, and defaults for the rest."""

from dataclasses import dataclass
from itertools import accumulate
from weakref import WeakKeyDictionary

from steadyloop.config.schema import Controller
from steadyloop.config.spec import UnitSpec
from steadyloop.control.nmpc_kernels import Horizon
from steadyloop.estimation.disturbance_states import choose_disturbances
from steadyloop.model.arrays import Array
from steadyloop.model.process import Process

_USUAL_RESPONSE = 5.0  # scans


@dataclass(frozen=True)
class Tuning:
    horizon: Horizon
    disturbances: dict[str, Array]
    learned: tuple[str, ...]
    response_scans: float


_known: WeakKeyDictionary[Process, Tuning] = WeakKeyDictionary()


def tuning_of(spec: UnitSpec) -> Tuning:
    """It is worked out once for each unit."""
    if spec.process not in _known:
        _known[spec.process] = _stated(spec)
    return _known[spec.process]


def _stated(spec: UnitSpec) -> Tuning:
    controller, estimator = spec.config.controller, spec.config.estimator
    with spec.blame("estimator.disturbance_states"):
        disturbances = choose_disturbances(spec.process, estimator.disturbance_states)
    return Tuning(
        _stated_horizon(controller),
        disturbances,
        tuple(dict.fromkeys([*_learned(spec), *spec.robust_to])),
        estimator.response_scans or _USUAL_RESPONSE,
    )


def _stated_horizon(controller: Controller) -> Horizon:
    blocks = controller.move_blocks
    return Horizon(
        controller.steps,
        controller.moves,
        controller.move_interval or 1,
        controller.first_costed_step or 1,
        tuple(accumulate(blocks[:-1], initial=0)) if blocks else (),
        bool(controller.terminal_cost),
    )


def _learned(spec: UnitSpec) -> tuple[str, ...]:
    estimator, spreads = spec.config.estimator, spec.uncertainties
    if (names := estimator.learned_parameters) is None:
        ours = spec.config.controller.tunes_itself and estimator.disturbance_states is None
        return tuple(name for name in spec.parameters if ours and spreads[name])
    for name in names:
        if not spreads[name]:
            raise spec.error(
                "estimator.learned_parameters",
                f"{name!r} has no uncertainty to learn within; give model_error.parameters.{name}",
            )
    return tuple(dict.fromkeys(names))
