"""The settings of NMPC and its estimator: those that a unit states, and defaults for the rest."""

from dataclasses import dataclass, replace
from itertools import accumulate
from weakref import WeakKeyDictionary

import numpy as np

from steadyloop.config.schema import Controller
from steadyloop.config.spec import UnitSpec
from steadyloop.control.horizon import Horizon
from steadyloop.estimation.disturbance_states import choose_disturbances
from steadyloop.estimation.learning import Learned
from steadyloop.model.arrays import Array
from steadyloop.model.process import Process
from steadyloop.scan.design import MOVE_COSTS, RESPONSES, Choice, Design
from steadyloop.scan.operating_point import given, is_batch


@dataclass(frozen=True)
class Tuning:
    """`choice` says how a design came out; there is none if the fixed defaults were taken."""

    horizon: Horizon
    disturbances: dict[str, Array]
    learned: tuple[str, ...]
    response_scans: float
    move_weights: dict[str, float]
    choice: Choice | None = None


_known: WeakKeyDictionary[Process, Tuning] = WeakKeyDictionary()


def tuning_of(spec: UnitSpec) -> Tuning:
    """It is worked out once for each unit."""
    if spec.process not in _known:
        _known[spec.process] = _designed(spec, _stated(spec))
    return _known[spec.process]


def stated_move_weights(spec: UnitSpec) -> dict[str, float]:
    """With the fixed default where the unit states none."""
    return {
        tag: given(mv.move_weight, MOVE_COSTS[0] * (100 / mv.span) ** 2)
        for tag, mv in spec.inputs.items()
    }


def _stated(spec: UnitSpec) -> Tuning:
    controller, estimator = spec.config.controller, spec.config.estimator
    # No load acts on the states that stand in for a dead time.
    delayed = [x for line in spec.model.lines for x in line.states if controller.tunes_itself]
    with spec.blame("estimator.disturbance_states"):
        disturbances = choose_disturbances(spec.process, estimator.disturbance_states, delayed)
    return Tuning(
        _stated_horizon(controller, spec.ranked and not is_batch(spec)),
        disturbances,
        tuple(dict.fromkeys([*_learned(spec), *spec.robust_to])),
        estimator.response_scans or RESPONSES[0],
        stated_move_weights(spec),
    )


def _designed(spec: UnitSpec, stated: Tuning) -> Tuning:
    """A batch has no steady state to design for, and a model with no slope there no linear loop."""
    config = spec.config
    if not (config.controller.tunes_itself and spec.inputs and config.controlled) or is_batch(spec):
        return stated
    with np.errstate(all="ignore"):
        design = Design(spec, stated.disturbances, Learned.of(spec, stated.learned))
        if not design.model.is_finite():
            return stated
        choice = design.best()
    return replace(
        stated,
        horizon=choice.horizon,
        response_scans=choice.response_scans,
        move_weights=dict(zip(spec.inputs, choice.move_weights.tolist(), strict=True)),
        choice=choice,
    )


def _stated_horizon(controller: Controller, terminal: bool) -> Horizon:
    blocks = controller.move_blocks
    return Horizon(
        controller.steps,
        controller.moves,
        controller.move_interval or 1,
        controller.first_costed_step or 1,
        tuple(accumulate(blocks[:-1], initial=0)) if blocks else (),
        terminal if controller.terminal_cost is None else controller.terminal_cost,
    )


def _learned(spec: UnitSpec) -> tuple[str, ...]:
    estimator, spreads = spec.config.estimator, spec.uncertainties
    if (names := estimator.learned_parameters) is None:
        ours = spec.config.controller.tunes_itself and estimator.disturbance_states is None
        timing = spec.model.positive  # lags and dead times, which leave every gain as it is
        return tuple(p for p in spec.parameters if ours and spreads[p] and p not in timing)
    for name in names:
        if not spreads[name]:
            raise spec.error(
                "estimator.learned_parameters",
                f"{name!r} has no uncertainty to learn within; give model_error.parameters.{name}",
            )
    return tuple(dict.fromkeys(names))
