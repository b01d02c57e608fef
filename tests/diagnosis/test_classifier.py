from itertools import groupby

import numpy as np
import pytest

from steadyloop.errors import InputError
from steadyloop.scan.unit import Unit
from steadyloop.studies.level_data import LevelTrials
from steadyloop.studies.tune import JointTuning
from support.loop import Loop
from support.units import Run, event, scenario, unit


def verdicts(outputs):
    levels = [scan.classification.level for scan in outputs]
    return [level for level, _ in groupby(level for level in levels if not np.isnan(level))]


@pytest.mark.parametrize("window_s", [0, 150])
def test_it_goes_from_level_to_level_and_names_none_in_between(window_s):
    story = scenario(540, event("parameter", "CA0", 2.0, 60), event("parameter", "CA0", 1.25, 300))
    run = Run(unit("cstr-endothermic", f"classifier.window_s={window_s}"), story)
    assert verdicts(step.outputs for step in run.steps) == [1.0, 2.0, 1.25]
    assert sum(run.steps[-1].outputs.classification.probabilities) == pytest.approx(1)


@pytest.mark.parametrize("overrides", [[], ["self_tuning=true"]])
def test_it_stays_right_when_the_setpoint_and_the_gains_change(overrides):
    loop = Loop(unit("cstr-endothermic", *overrides), event("parameter", "CA0", 1.5))
    loop.run(1500)
    loop.scan({"CV.CA.Setpoint": 0.5, "Tuning.CA_tau_i": 1.0})  # the heat falls by a whole level
    outputs = loop.run(2500)
    assert verdicts(outputs) == [1.5]
    assert outputs[10].classification.holding
    assert not outputs[-1].classification.holding
    assert outputs[-1].classification.probabilities[2] > 0.9


def test_one_reading_does_as_well_as_the_densities_allow_and_a_window_better():
    spec = unit("cstr-endothermic", "classifier.relative_noise=0.1")
    study, rng = JointTuning(spec), np.random.default_rng(0)
    tuning = study.tuning(75508, 0.507, 0.25)
    operations = list(study.levels.operations(study.model, spec.process.w_nominal, tuning))
    single, averaged = study.levels.densities(operations), study.levels.densities(operations, 1500)
    trials, hits = LevelTrials(spec, study.model, study.levels, 400), []
    for i, level in enumerate(study.levels.names):
        seen = trials.noisy(trials.readings(level, 0.1, tuning, 1500, rng), 0.1, rng)
        named = single.probabilities(seen[:, -1]), averaged.probabilities(seen.mean(axis=1))
        hits.append([np.mean(p.argmax(axis=1) == i) for p in named])
    one, many = np.mean(hits, axis=0)
    assert one == pytest.approx(single.best_rate, abs=0.03)
    assert many > 0.95
    assert single.probabilities(np.array([-1e7, 1e8])).max(axis=1) == pytest.approx([1, 1])


def test_it_works_on_another_plant_from_a_measurement():
    table = '{parameter = "xF", signal = "T", levels = [0.024, 0.032, 0.04], '
    table += "spread = 0.001, hold_s = 1200, window_s = 600}"
    run = Run(
        unit("evaporator", f"classifier={table}"),
        scenario(20000, event("parameter", "xF", 0.04, 6000)),
    )
    assert verdicts(step.outputs for step in run.steps) == [0.032, 0.04]


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("classifier.levels=[1, 4]", "cannot hold the level 4"),
        ("classifier.signal=CA", "the same steady value at every level"),
        ("classifier.means=[1, 2]", "means has 2 values for 5 levels"),
        ("controller.type=nmpc", 'classifier: this needs controller.type = "pid"'),
    ],
)
def test_a_classifier_that_cannot_work_is_refused(override, message):
    with pytest.raises(InputError, match=message):
        Unit(unit("cstr-endothermic", override))


def test_it_gives_no_verdict_while_the_loop_is_open():
    loop = Loop(unit("cstr-endothermic", "start_mode=manual"))
    assert all(scan.classification.holding for scan in loop.run(1200))
