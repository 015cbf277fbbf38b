"""What a DaeBuilder declares is used or refused by name, and so are functions that stay calls."""

import math

import casadi as ca
import pytest
from numpy.testing import assert_allclose

import weakhamcasadi as wh


def tank(change):
    """x' = k u with u <= 3, so the most x(1) is 3 k."""
    dae = ca.DaeBuilder("tank")
    u = dae.add("u", "input", {"min": 0.0, "max": 3.0})
    k = dae.add("k", "parameter", "tunable", {"start": 1.0, "max": 10.0})
    x = dae.add("x", {"start": 0.0})
    dae.eq(dae.der(x), k * u)
    change(dae)
    ocp = wh.Problem()
    ocp.maximize(ocp.phase(dae, tf=1).at_tf(x))
    return ocp.solve(elements=2).objective


def test_a_parameter_takes_the_value_that_it_was_given():
    assert tank(lambda dae: dae.set_init("k", ca.MX(2))) == pytest.approx(6)
    assert tank(lambda dae: (dae.set("k", 2.0), dae.set_start("k", 2.0))) == pytest.approx(6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda dae: dae.add("g", "input", "discrete", {"type": "Int32"}), "'g' the type Int32"),
        (lambda dae: dae.add("g", "input", "discrete", {"type": "Boolean"}), "the type Boolean"),
        (lambda dae: dae.add("g", "input", "discrete"), "'g' discrete"),
        (lambda dae: dae.set("k", 2.0), r"'k' the start \[1.0\] but the value \[2.0\]"),
        (lambda dae: dae.set_init("k", ca.MX(20)), "outside its own limits"),
        (lambda dae: dae.set_init("k", dae.var("x")), "initializes the parameter 'k'"),
        (lambda dae: dae.set_max("x", math.nan), "limits of 'x' .* gap"),
        (lambda dae: dae.add("s", "independent", {"start": 5.0}), "its time 's' a start"),
        (lambda dae: dae.add("s", "independent", {"max": 0.5}), "its time 's' a start or limits"),
        (
            lambda dae: dae.add("n", "parameter", "tunable", {"type": "Int32", "start": 2.5}),
            r"'n' the type Int32 but the value \[2.5\]",
        ),
        (
            lambda dae: dae.eq(0, dae.add("z", {"start": 1.0, "initial": "exact"}) - dae.var("u")),
            "the start of 'z' exact",
        ),
        (
            lambda dae: (dae.eq(dae.add("y", {"max": 1.0}), 2 * dae.var("x")), dae.eliminate("w")),
            "limits on 'y', which is eliminated",
        ),
    ],
)
def test_what_cannot_be_used_is_refused_by_name(change, message):
    with pytest.raises(wh.ProblemError, match=message):
        tank(change)


def test_vector_variables_keep_their_starts_and_limits():
    dae = ca.DaeBuilder("pair")
    u = dae.add("u", "input", {"dimension": [2], "max": 3.0})
    x = dae.add("x", {"dimension": [2], "start": [1.0, 2.0], "nominal": 5.0})
    dae.eq(dae.der(x), u)
    ocp = wh.Problem()
    ocp.maximize(ca.sum1(ocp.phase(dae, tf=1).at_tf(x)))
    assert_allclose(ocp.solve(elements=2).value(x, 1), [4, 5], atol=1e-7)


class Halving(ca.Callback):
    def __init__(self, has_jacobian):
        super().__init__()
        self.has_jacobian = lambda: has_jacobian
        self.construct("halving", {})

    def eval(self, arguments):
        return [arguments[0] / 2]

    def get_jacobian(self, name, inputs, outputs, options):
        return ca.Function(name, [ca.MX.sym("x"), ca.MX.sym("y")], [ca.MX(0.5)], inputs, outputs)


def regulated(half_of, **options):
    """x' = u by a detour, from 1 at the cost of x² + u², which is least at tanh 1."""
    x, u = ca.MX.sym("x"), ca.MX.sym("u")
    ocp = wh.Problem()
    run = ocp.phase({"x": x, "u": u, "ode": u + 2 * half_of(x) - x}, tf=1)
    ocp.subject_to(run.at_t0(x) == 1)
    ocp.minimize(run.integral(x**2 + u**2))
    return ocp.solve(**options).objective


def test_a_callback_or_a_rootfinder_with_derivatives_is_solved():
    y, x = ca.SX.sym("y"), ca.SX.sym("x")
    root = ca.rootfinder("root", "newton", ca.Function("gap", [y, x], [2 * y - x]))
    for half_of in (Halving(True), lambda x: root(0, x)):
        assert regulated(half_of, elements=2) == pytest.approx(math.tanh(1), rel=1e-7)


def test_a_callback_without_derivatives_is_refused_by_name():
    half_of, x = Halving(False), ca.MX.sym("x")
    with pytest.raises(wh.ProblemError, match="'halving', which has no derivatives"):
        regulated(half_of)
    with pytest.raises(wh.ProblemError, match="'halving', which has no derivatives"):
        wh.solve_initial_value({"x": x, "ode": half_of(x)}, 1, tf=1)
