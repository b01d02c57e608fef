"""The plant delays exactly, and the model only approximately. That difference is no fault."""

import pytest

from support.loop import Loop
from support.units import event, unit


@pytest.mark.parametrize(
    ("events", "named"), [([], set()), ([event("stuck", "dose", None, 900)], {"dose_stuck"})]
)
def test_steps_through_a_dead_time_raise_only_a_true_fault(events, named):
    faults = 'diagnosis.glr.faults=["strength_bias", "dose_stuck"]'
    loop = Loop(unit("pipe", "start_mode=manual", faults), *events)
    outputs = loop.run(10)
    for dose in (3.0, 0.5):
        outputs += [loop.scan({"MV.dose.Manual": dose}), *loop.run(45)]
    assert {name for output in outputs for name in output.verdict.standing} == named
