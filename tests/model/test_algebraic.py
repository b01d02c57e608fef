"""Algebraic equations and lookup tables, against SciPy and closed forms."""

import shutil

import casadi as ca
import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator
from scipy.optimize import brentq

from steadyloop import Lookup, Model
from steadyloop.errors import InputError, RunError
from steadyloop.model.compiled import compile_functions
from steadyloop.model.definition import equations_of
from steadyloop.scan.types import Mode
from support.loop import Loop
from support.processes import require
from support.responses import spec_of
from support.units import Run, event, scenario, unit


def model_of(equations, x=1.0, **more):
    return Model(
        time_unit="s",
        states={"x": x},
        inputs={"u": x},
        equations=lambda v: {"dx/dt": v.u - v.x} | equations(v),
        **more,
    )


def outputs_of(model):
    """x -> the outputs, and their first and second derivatives."""
    x = ca.SX.sym("x")
    y = equations_of(model)(x, 0)[1][1:]
    return ca.Function("outputs", [x], [y, slope := ca.jacobian(y, x), ca.jacobian(slope, x)])


def water(v):
    return {"residual pH": v.x + 10 ** (v.pH - 14) - 10**-v.pH}


@pytest.mark.parametrize("bounds", [{"pH": (0, 14)}, {}], ids=["bounded", "open"])
@pytest.mark.parametrize("guess", [0.5, 7.0, 13.5])
def test_the_steepest_titration_curve_is_solved_from_any_guess(guess, bounds):
    solve = outputs_of(model_of(water, 1e-3, algebraic={"pH": guess}, bounds=bounds))
    for acid in [0, *np.logspace(-9, -0.1, 10), *-np.logspace(-9, -0.1, 10)]:
        root = np.hypot(acid, 2e-7)
        exact = np.array([-np.arcsinh(acid / 2e-7), -1 / root, acid / root**3]) / np.log(10)
        pH, slope, bend = map(float, solve(acid))
        assert (pH - 7, slope) == pytest.approx(exact[:2], rel=1e-9, abs=1e-12)
        assert bend == pytest.approx(exact[2], rel=1e-6, abs=1e-6 * slope**2)


@pytest.mark.parametrize("guess", [1e-12, 1e-7, 0.5])
def test_coupled_equilibria_are_solved_over_many_powers_of_ten(guess):
    def acetic(v):
        return {
            "residual H": v.H + v.x - v.OH - v.A,
            "residual OH": v.H * v.OH - 1e-14,
            "residual A": v.H * v.A - 1.8e-5 * (0.01 - v.A),
            "residual pH": 10**-v.pH - v.H,
        }

    ions = dict.fromkeys(["H", "OH", "A"], guess)
    bounds = dict.fromkeys(ions, (0, None)) | {"pH": (0, 14)}
    solve = outputs_of(model_of(acetic, 0.005, algebraic={"pH": 7.0, **ions}, bounds=bounds))
    for base in (0, 0.005, 0.00999, 0.01, 0.01001, 0.05):

        def charge(pH, base=base):
            return 10**-pH + base - 10 ** (pH - 14) - 1.8e-7 / (1.8e-5 + 10**-pH)

        assert float(solve(base)[0][0]) == pytest.approx(brentq(charge, 0, 14), abs=1e-8)


def test_a_bracket_finds_a_root_beyond_a_hump():
    cubic = model_of(
        lambda v: {"residual z": v.z**3 - 3 * v.z - v.x},
        algebraic={"z": -1.5},
        bounds={"z": (-9, 9)},
    )
    assert float(outputs_of(cubic)(18)[0]) == pytest.approx(3)


def test_unknowns_and_lookups_compile_with_their_slopes():
    require(shutil.which("cc"), "a C compiler")
    curve = Lookup([0, 7, 14], [0, 1, 4])
    model = model_of(
        lambda v: water(v) | {"y": curve(v.pH)}, 1e-3, algebraic={"pH": 7.0}, outputs=["y"]
    )
    [compiled] = compile_functions(function := outputs_of(model))
    assert compiled.class_name() == "External"
    assert ca.horzcat(*compiled(-1e-5)).full() == pytest.approx(ca.horzcat(*function(-1e-5)).full())


def root_of_x():
    return model_of(lambda v: {"residual z": v.z**2 - v.x}, algebraic={"z": 2.0})


def test_a_plant_whose_equations_lose_their_solution_stops_the_simulation():
    with pytest.raises(RunError, match="no solution for z"):
        Run(spec_of(root_of_x(), ["z"]), scenario(9, event("stuck", "u", -1.0)))


def test_a_model_with_no_solution_at_the_readings_sheds():
    keys = {"start_mode": "auto", "controlled": {"z": {"setpoint": 1.0}}}
    last = Loop(spec_of(root_of_x(), ["x", "z"], **keys)).run(3, readings={"x": -1.0})[-1]
    assert (last.mode, last.write) == (Mode.SHED, {})


@pytest.mark.parametrize(
    ("residual", "message"),
    [(lambda v: v.z**2 + v.x, "no solution for z"), (lambda v: 2 * v.x, "cannot fix z")],
)
def test_equations_with_no_solution_are_refused(residual, message):
    with pytest.raises(InputError, match=message):
        model_of(lambda v: {"residual z": residual(v)}, algebraic={"z": 2.0})


def test_ph_is_held_across_the_steep_part_of_its_curve():
    spec = unit("neutraliser", "simulator.mismatch={acid = 0.1, buffer = -0.1, volume = 0.1}")
    run = Run(spec, scenario(2400, event("setpoint", "pH", 9.5, 800)))
    assert run.result["scans_by_mode"] == {"Auto": 240}
    assert run.true("pH")[60:80] == pytest.approx(7, abs=0.05)
    assert run.true("pH")[-40:] == pytest.approx(9.5, abs=0.05)


@pytest.mark.parametrize("extrapolate", [False, True])
def test_a_surface_matches_scipy_inside_and_outside_its_grid(extrapolate):
    x, y, values = [0, 1, 4], [30, 10], [[1, 2], [5, -3], [0, 7]]
    surface = Lookup(x, y, values, extrapolate=extrapolate)
    oracle = RegularGridInterpolator((x, y), values, bounds_error=False, fill_value=None)
    for point in np.random.default_rng(0).uniform([-2, 0], [6, 40], (30, 2)):
        inside = point if extrapolate else point.clip([0, 10], [4, 30])
        assert surface(*point) == pytest.approx(oracle(inside)[0])


def test_a_curve_has_its_whole_slope_at_its_edge_and_none_beyond():
    curve = Lookup([0, 1, 2], [0, 3, 4])
    solve = outputs_of(model_of(lambda v: {"y": curve(v.x)}, outputs=["y"]))
    assert [float(solve(x)[1]) for x in (-1, 0, 0.5, 2, 3)] == [0, 3, 3, 1, 0]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (([0, 2, 1], [0, 1, 2]), "1 follows 2"),
        (([0, 0], [0, 1]), "0 follows 0"),
        (([0], [1]), "at least two"),
        (([0, 1], [0, 1, 2]), "needs 2 values, but there are 3"),
        (([0, 1], [0, 1, 2], [[0, 1]] * 3), "needs 2 rows of 3 values, but there are 3 rows of 2"),
        (([0, 1], [0, np.nan]), "holds nan"),
        (([0, 1], [0, 1], [[0, 1], [2]]), "rows of one length"),
    ],
)
def test_a_faulty_lookup_is_refused_with_its_cause(table, message):
    with pytest.raises(InputError, match=message):
        Lookup(*table)


@pytest.mark.parametrize("bounds", [{"z": (-50, 50)}, {}], ids=["bounded", "open"])
def test_a_solution_near_zero_is_found_in_spite_of_rounding(bounds):
    def balance(v):
        return {"residual z": ca.exp(v.z / 7) * 300.1 + 0.3 * v.z - v.x}

    solve = outputs_of(model_of(balance, 310.0, algebraic={"z": 1.0}, bounds=bounds))
    for excess in np.logspace(-13, -5, 40):
        assert float(solve(300.1 + excess)[0]) == pytest.approx(excess / 43.17, abs=1e-10)
