"""A wrong model or argument raises ProblemError, in the user's own names."""

import casadi as ca
import numpy as np
import pytest

import weakhamcasadi as wh

from .models import Model, symbols


def cart(kind=ca.SX, **changes):
    """A valid problem, but for these changes to its `dae`. Each is a function of the symbols."""
    m = Model(ocp=wh.Problem())
    m.x, m.v, m.u, m.t, m.k = symbols("place speed force clock stray", kind)
    m.states = ca.vertcat(m.x, m.v)
    m.dae = {"x": m.states, "u": m.u, "t": m.t, "ode": ca.vertcat(m.v, m.u)}
    m.dae |= {key: change(m) for key, change in changes.items()}
    m.phase = m.ocp.phase(m.dae, tf=1, name="drive")
    m.ocp.minimize(m.phase.integral(m.u**2))
    m.start = m.ocp.subject_to(m.phase.at_t0(m.states) == 0)
    m.ocp.subject_to(m.phase.at_tf(m.x) == 1)
    return m


DAES = {
    "undeclared symbol 'stray'": {"ode": lambda m: [m.v, m.k * m.u]},
    "undeclared symbol 'force'.*under 'u'": {"u": lambda m: [], "p": lambda m: m.u},
    "undeclared symbol 'clock'.*under 't'": {"t": lambda m: [], "ode": lambda m: [m.t, m.u]},
    "'ode' in phase 'drive' has 1 entries, but 'x' has 2": {"ode": lambda m: m.u},
    "'alg' in phase 'drive' has 0 entries, but 'z' has 1": {"z": lambda m: m.k},
    "'x' in phase 'drive' must be made of symbols": {"x": lambda m: 2 * m.states},
    "'x' in phase 'drive' is empty": {"x": lambda m: []},
    "lists a symbol twice.*speed": {"u": lambda m: m.v},
    "unknown key 'xdot'": {"xdot": lambda m: m.v},
    "'t' in phase 'drive' must be one symbol": {"t": lambda m: [m.t, m.k]},
    "'ode' in phase 'drive' must be made of real numbers": {"ode": lambda m: "speed"},
    "'drive'.*'speed' is NaN at the guess, at t =": {"ode": lambda m: [m.v, ca.log(-5 - m.x**2)]},
}

STATEMENTS = {
    "a dict with the keys": lambda m: m.ocp.phase([m.x, m.u], tf=2),
    "lacks the key 'ode'": lambda m: m.ocp.phase({"x": m.x}, tf=2),
    "either tf or duration": lambda m: m.ocp.phase(m.dae),
    "and not both": lambda m: m.ocp.phase(m.dae, tf=2, duration=1),
    "of its own as a name, not 'drive'": lambda m: m.ocp.phase(m.dae, tf=2, name="drive"),
    "end can be infinite": lambda m: m.ocp.phase(m.dae, t0=-np.inf, tf=0),
    "'phase2' runs from 1 to 0.5": lambda m: m.ocp.phase(m.dae, tf=0.5),
    "guessed to run from 1 to 0.5": lambda m: m.ocp.phase(m.dae, tf=wh.Free(0.5)),
    "phase2.tf uses 'stray'": lambda m: m.ocp.phase(m.dae, tf=m.k),
    "phase2.tf must be one number": lambda m: m.ocp.phase(m.dae, tf=(2, 3)),
    "lower bound 3 above the upper, 2": lambda m: wh.Free(1, lower=3, upper=2),
    "objective must be a scalar": lambda m: m.ocp.minimize(m.phase.at_tf(m.states)),
    "objective uses 'force', which varies.*integral": lambda m: m.ocp.minimize(m.u**2),
    "objective uses the undeclared symbol 'stray'": lambda m: m.ocp.minimize(m.k),
    "uses 'force' of phase 'drive' at a single time": lambda m: m.ocp.minimize(m.phase.at_tf(m.u)),
    "constraint uses 'speed'.*phase.subject_to": lambda m: m.ocp.subject_to(m.v <= 1),
    "at one time.*ocp.subject_to": lambda m: m.phase.subject_to(m.phase.at_tf(m.v) == 0),
    "an integral.*ocp.subject_to": lambda m: m.phase.subject_to(m.phase.integral(m.v) <= 1),
    "'speed', which belongs to phase 'drive'": lambda m: m.ocp.phase({"x": m.x, "ode": m.v}, tf=2),
    "is not a relation": lambda m: m.phase.subject_to(m.v - 1),
    "Use ==, <= or >=": lambda m: m.phase.subject_to(m.v != 1),
    "needs a relation.*True": lambda m: m.phase.subject_to(True),
    "shapes.*do not match": lambda m: m.phase.subject_to(wh.bounded([0, 0, 0], m.states, 1)),
    "lower bound 2 on speed is above": lambda m: m.phase.subject_to(wh.bounded(2, m.v, 1)),
    "side of a relation must be finite": lambda m: m.phase.subject_to(wh.bounded(np.nan, m.v, 1)),
    "'force' must be at least 2 and at most 1": lambda m: m.phase.subject_to([m.u >= 2, m.u <= 1]),
    "nothing that can be optimized": lambda m: m.ocp.subject_to(m.phase.tf <= 5),
    "time 3, outside phase 'drive'": lambda m: m.phase.at([0.5, 3], m.x),
    "at least one time": lambda m: m.phase.at([], m.x),
    "'place' is both a constant and a variable": lambda m: m.ocp.parameter(m.x, 1),
    "'stray' already has a meaning": lambda m: (m.ocp.parameter(m.k, 1), m.ocp.variable(m.k)),
    r"value of stray has shape \(2,\)": lambda m: m.ocp.parameter(m.k, [1, 2]),
    "value of stray must be finite": lambda m: m.ocp.parameter(m.k, np.nan),
    "'stray', which is not a declared parameter": lambda m: m.ocp.set_value(m.k, 1),
    "lower bound of stray is above": lambda m: m.ocp.variable(m.k, lower=1, upper=0),
    "'place'.*phase.set_initial": lambda m: m.ocp.set_initial(m.x, 1),
    "'stray', which is no state.*'drive'": lambda m: m.phase.set_initial(m.k, 1),
    r"shape \(3,\).*\(2, k\) for k waypoints": lambda m: m.phase.set_initial(m.states, [1, 2, 3]),
    "needs 2 increasing times": lambda m: m.phase.set_initial(m.x, [0, 1], t=[1, 0]),
    "guess for place must be finite": lambda m: m.phase.set_initial(m.x, [0, np.nan]),
    "guess in phase 'drive' uses 'speed'": lambda m: m.phase.set_initial(m.x, 2 * m.v),
    "nominal size of place must be positive": lambda m: m.phase.set_nominal(m.x, 0),
    "two phases of this problem": lambda m: m.ocp.link(m.phase, cart().phase),
    "'drive' has 2 states and 'phase2' has 1": lambda m: m.ocp.link(
        m.phase, m.ocp.phase({"x": m.x, "ode": 1}, tf=2)
    ),
    "jump has 3 entries": lambda m: m.ocp.link(m.phase, m.phase, jump=[1, 2, 3]),
    "takes a list of arcs": lambda m: m.phase.set_arcs(m.start),
    "An arc is": lambda m: m.phase.set_arcs([m.u, 0, 1]),
    "ends before it starts": lambda m: m.phase.set_arcs([(m.u, 0.6, 0.2)]),
    "no path inequality of phase 'drive'": lambda m: m.phase.set_arcs([(m.start, 0.5)]),
    "needs one control, not place": lambda m: m.phase.set_arcs([(m.x, 0, 1)]),
    "'force' cannot be singular": lambda m: m.phase.set_arcs([(m.u, 0, 1)]),
    "cannot be touched": lambda m: m.phase.set_arcs([(m.phase.subject_to(m.u <= 3), 0.5)]),
}

ARGUMENTS = {
    "tol must be above 0": {"tol": 0},
    "below 1, not 8": {"tol": 8},
    "tol must be made of real numbers": {"tol": "tight"},
    "elements must be a whole number": {"elements": 2.5},
    "elements must be .* at least 1": {"elements": 0},
    "one for each of the 1 phases": {"elements": [0, 0.5, 1]},
    "rise from 0 to 1": {"elements": [[0, 0.7, 0.3, 1]]},
    "unknowns; the limit is": {"elements": 10**9},
    "points is at most": {"points": 1000},
    "solver is one of.*'snopt'": {"solver": "snopt"},
    "options must be a dict": {"options": ["tol"]},
    "earlier Solution.*set_initial": {"guess": [0, 1]},
    "max_iter must be a whole number": {"max_iter": -1},
    "max_time must be above 0": {"max_time": -1},
    "Give tol= too": {"elements": 4, "accurate": []},
    "accurate= takes expressions that are constant in time": {"accurate": "place"},
}

READINGS = {
    "outside": lambda m, sol: sol.value(m.x, 1.5),
    "time": lambda m, sol: sol.value(m.x),
    "'stray'": lambda m, sol: sol.value(m.k, 0.5),
    "'plaice'": lambda m, sol: sol.value("plaice", 0.5),
    "'coast'": lambda m, sol: sol.value(m.x, 0.5, phase="coast"),
    "side": lambda m, sol: sol.value(m.x, 0.5, side="up"),
    "force is not made of states": lambda m, sol: sol.costate(m.u, 0.5),
    "place is not made of controls": lambda m, sol: sol.switching_function(m.x, 0.5),
    "no path constraint": lambda m, sol: sol.jumps(m.start),
    "not a constraint of this solution": lambda m, sol: sol.multiplier(cart().start),
}

each_kind = pytest.mark.parametrize("kind", [ca.SX, ca.MX])


@each_kind
@pytest.mark.parametrize("message", DAES)
def test_wrong_dae(message, kind):
    with pytest.raises(wh.ProblemError, match=message):
        cart(kind, **DAES[message]).ocp.solve()


@each_kind
@pytest.mark.parametrize("message", STATEMENTS)
def test_wrong_statement(message, kind):
    m = cart(kind)
    with pytest.raises(wh.ProblemError, match=message):
        STATEMENTS[message](m)
        m.ocp.solve()


@pytest.mark.parametrize("message", ARGUMENTS)
def test_wrong_argument_of_solve(message):
    with pytest.raises(wh.ProblemError, match=message):
        cart().ocp.solve(**ARGUMENTS[message])


@pytest.mark.parametrize("message", READINGS)
def test_wrong_reading(message):
    m = cart()
    sol = m.ocp.solve(elements=2)
    with pytest.raises(ValueError, match=message):
        READINGS[message](m, sol)


@pytest.mark.parametrize(
    ("message", "arguments"),
    [
        ("'cubic' or 'previous', not 'spline'", ([0, 1], [0, 1], "spline")),
        ("increasing", ([0, 2, 1], [0, 1, 2])),
        ("two or more", ([0], [1])),
        ("3 grid points", ([0, 1, 2], [0, 1])),
        ("values must be finite", ([0, 1], [0, np.nan])),
        ("end on its first value", ([0, 1, 2], [0, 1, 2], "linear", True)),
    ],
)
def test_wrong_table(message, arguments):
    with pytest.raises(wh.ProblemError, match=message):
        wh.table(*arguments)


def test_problem_without_a_phase():
    with pytest.raises(wh.ProblemError, match="no phase"):
        wh.Problem().solve()


def test_relation_that_casadi_has_folded():
    m = cart()
    with pytest.raises(wh.ProblemError, match="wh.bounded"):
        m.phase.subject_to(m.v**2 >= 0)


def test_refused_calls_leave_the_problem_as_it_was():
    m = cart()
    for call in (
        lambda: m.ocp.phase(m.dae, tf=-np.inf),
        lambda: m.ocp.phase(m.dae | {"ode": m.u}, tf=wh.Free(2)),
        lambda: m.ocp.minimize(m.states),
        lambda: m.phase.subject_to([m.u <= 1, m.v]),
        lambda: m.ocp.parameter(m.k, [1, 2]),
    ):
        with pytest.raises(wh.ProblemError):
            call()
    m.ocp.parameter(m.k, 1)
    assert m.ocp.solve().objective == pytest.approx(3, rel=1e-8)
