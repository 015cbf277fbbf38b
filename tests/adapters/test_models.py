"""Functions, callables, structs and DaeBuilders as the model of a phase."""

import math
import pickle

import casadi as ca
import casadi.tools
import numpy as np
import pytest
from numpy.testing import assert_allclose

import weakhamcasadi as wh

T = np.array([0.0, 0.7, 2.0])


def check_regulator(ocp, main, x, u, start=1.0):
    """x' = u at a cost of (x² + u²) / 2 has λ = tanh(2 - t) x, entry by entry."""
    ocp.subject_to(main.at_t0(x) == start)
    ocp.minimize(main.integral((ca.sumsqr(x) + ca.sumsqr(u)) / 2))
    sol = ocp.solve(tol=1e-12)
    assert_allclose(sol.value(x, T), np.multiply.outer(start, np.cosh(2 - T) / np.cosh(2)), 1e-6)
    expected = np.multiply.outer(start, np.sinh(2 - T) / np.cosh(2))
    assert_allclose(sol.costate(x, T), expected, atol=1e-6)
    return sol


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_function_keeps_the_users_symbols(kind):
    x, u, ocp = kind.sym("x"), kind.sym("u"), wh.Problem()
    f = ca.Function("f", [x, u], [u, u**2], ["state", "force"], ["xdot", "L"])
    main = ocp.phase(f, tf=2)
    sol = check_regulator(ocp, main, x, u)
    assert sol.value(main.at_tf(main.quad)) == pytest.approx((np.sinh(4) / 4 - 1) / np.cosh(2) ** 2)


def test_function_with_time_and_a_parameter():
    x, t, p, ocp = ca.SX.sym("x"), ca.SX.sym("t"), ca.SX.sym("p"), wh.Problem()
    main = ocp.phase(ca.Function("f", [t, p, x], [p * t], ["t", "p", "x"], ["ode"]), t0=1, tf=3)
    ocp.subject_to(main.at_t0(x) == 0)
    with pytest.raises(wh.ProblemError, match="undeclared symbol 'p'.*control under 'u'"):
        ocp.solve()
    ocp.parameter(main.dae["p"], 5)
    assert ocp.solve().value(x, 3) == pytest.approx(20)


@pytest.mark.parametrize(
    "ode",
    [
        lambda x, u: u,
        lambda x, u: [u[0], u[1]],
        lambda x, u: (u[0], u[1]),
        lambda x, u: np.array([u[0], u[1]], dtype=object),
        lambda x, u: (u, x[0]),
        lambda x, u: {"ode": u},
        lambda t, x, u: u + 0 * t,
        lambda state, force, gain=1: gain * force,
        lambda *arguments: arguments[1],
        ca.Function("f", [ca.MX.sym("x", 2), _u := ca.MX.sym("u", 2)], [_u]),
    ],
)
def test_callable(ode):
    ocp = wh.Problem()
    main = ocp.phase({"x": 2, "u": 2, "t": 1, "ode": ode}, tf=2)
    check_regulator(ocp, main, main.dae["x"], main.dae["u"], np.array([1.0, -3.0]))


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_matrix_states(kind):
    x, u, ocp = kind.sym("X", 2, 3), kind.sym("U", 2, 3), wh.Problem()
    main = ocp.phase(ca.Function("f", [x, u], [u]), tf=2)
    check_regulator(ocp, main, x, u, np.arange(1.0, 7).reshape(2, 3))


def test_slices_of_one_mx_symbol():
    both, ocp = ca.MX.sym("both", 4), wh.Problem()
    x, u = both[1:3], both[[3, 0]]
    check_regulator(ocp, ocp.phase({"x": x, "u": u, "ode": u}, tf=2), x, u, np.array([1.0, 2.0]))


@pytest.mark.parametrize(
    ("symbols", "expressions"),
    [
        (casadi.tools.struct_symSX, casadi.tools.struct_SX),
        (casadi.tools.struct_symMX, casadi.tools.struct_MX),
    ],
)
def test_structs(symbols, expressions):
    x, u, ocp = symbols(["a", "b"]), symbols(["da", "db"]), wh.Problem()
    ode = expressions(x)
    ode["a"], ode["b"] = u["da"], u["db"]
    main = ocp.phase({"x": x, "u": u, "ode": ode}, tf=2)
    main.set_initial(x, x(1))
    sol = check_regulator(ocp, main, x.cat, u.cat, np.array([1.0, 2.0]))
    assert_allclose([sol.value(x, 0)[1], sol.value(x["b"], 0)], 2)


_x, _u, _w = (ca.SX.sym(name) for name in "xuw")


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda x, u: u, "does not tell its sizes"),
        ("model.xml", "needs a Function, a DaeBuilder or a dict"),
        (ca.Function(), "without inputs"),
        (ca.Function("f", [_x, _u, _w], [_u]), "meaning is not clear"),
        (ca.Function("f", [_u, _x], [_u], ["u", "state"], ["ode"]), "meaning is not clear"),
        (ca.Function("f", [_x, _u], [_u, _x, _x]), r"sizes \[1, 1, 1\]"),
        (ca.Function("f", [_x, _u], [_x, _u], ["x", "u"], ["quad", "rate"]), "in that order"),
        ({"x": 1, "ode": lambda x, u: u}, "takes 'u', which its dict lacks"),
        ({"x": 1.5, "ode": lambda x: x}, "symbols or their number"),
        ({"x": 1, "ode": lambda x: x if x > 0 else -x}, "if_else"),
        ({"x": 1, "ode": lambda x: (x, x), "quad": 1}, "gives too"),
        ({"x": ca.SX.sym("X", 2, 3), "ode": ca.SX.ones(3, 2)}, r"has shape \(3, 2\)"),
    ],
)
def test_unclear_models_are_refused(model, message):
    with pytest.raises(wh.ProblemError, match=message):
        wh.Problem().phase(model, tf=1)


def test_math_module_does_not_pass_for_a_model():
    ocp = wh.Problem()
    with pytest.raises(wh.ProblemError, match="nan|CasADi's sin"):
        ocp.phase({"x": 1, "ode": lambda x: math.sin(x)}, tf=1)
        ocp.solve()


def tank():
    """level' = gain * inflow - 1, through two dependent variables, with the inflow's integral."""
    dae = ca.DaeBuilder("tank")
    gain = dae.add("gain", "parameter", "tunable", {"start": 2.0})
    leak = dae.add("leak", "parameter", "fixed", {"start": 1.0})
    inflow = dae.add("inflow", "input", {"min": 0.0, "max": 3.0})
    level = dae.add("level", {"start": 5.0, "nominal": 10.0})
    net, gross, used = dae.add("net"), dae.add("gross"), dae.add("used")
    dae.eq(net, gross - leak)
    dae.eq(gross, gain * inflow)
    dae.eq(dae.der(level), net)
    dae.eq(dae.der(used), inflow)
    dae.set_category("used", "q")
    return dae


def fullest(ocp, dae):
    main = ocp.phase(dae, tf=2)
    ocp.maximize(main.at_tf(dae.var("level")))
    return main


def test_builder_brings_names_bounds_starts_and_parameters():
    dae, ocp = tank(), wh.Problem()
    fullest(ocp, dae)
    sol = ocp.solve()
    assert_allclose(sol.value("level", T), 5 + 5 * T)
    assert_allclose(sol.value([dae.var("net"), dae.var("used")], 2), [5, 6])
    ocp.set_value("gain", 1)
    assert ocp.solve().objective == pytest.approx(9)
    assert pickle.loads(pickle.dumps(ocp)).solve().objective == pytest.approx(9)


def test_builder_bounds_a_dependent_variable():
    dae, ocp = tank(), wh.Problem()
    dae.set_max("net", 0.5)
    fullest(ocp, dae)
    assert ocp.solve().objective == pytest.approx(6)


def test_builder_parameter_can_be_optimized():
    dae, ocp = tank(), wh.Problem()
    ocp.variable(dae.var("gain"), guess=1, upper=4)
    fullest(ocp, dae)
    assert ocp.solve().objective == pytest.approx(5 + 2 * 11)


def test_builder_start_is_a_guess_when_approximate_and_in_a_following_phase():
    dae, ocp = tank(), wh.Problem()
    first, second = ocp.phase(dae, tf=1), ocp.phase(dae, tf=3)
    ocp.link(first, second)
    ocp.maximize(second.at_tf(dae.var("level")))
    assert ocp.solve().objective == pytest.approx(20)

    dae.set_initial("level", "approx")
    ocp = wh.Problem()
    ocp.subject_to(fullest(ocp, dae).at_t0(dae.var("level")) <= 7)
    assert ocp.solve().objective == pytest.approx(17)


def test_builder_initial_equation():
    dae, ocp = tank(), wh.Problem()
    dae.set_init("level", 10 * dae.var("gain"))
    fullest(ocp, dae)
    assert ocp.solve().objective == pytest.approx(30)


def test_builder_with_events_or_no_state_is_refused():
    dae = tank()
    dae.when(dae.var("level") < 0, [dae.reinit("level", 1)])
    with pytest.raises(wh.ProblemError, match="has events"):
        wh.Problem().phase(dae, tf=1)
    with pytest.raises(wh.ProblemError, match="has no state"):
        wh.Problem().phase(ca.DaeBuilder("empty"), tf=1)
