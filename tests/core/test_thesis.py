"""The figures of Bless's thesis, NASA CR-4376, and the closed forms of its examples."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import weakhamcasadi as wh

from .models import saturating_gain, steered_particle, symbols, third_order_touch


@pytest.mark.parametrize(
    ("elements", "degrees", "time"),
    [
        (2, 72.586, 1.8819),
        (4, 74.736, 1.8531),
        (8, 75.027, 1.8413),
        (16, 74.969, 1.8380),
        (32, 74.950, 1.8372),
    ],
)
def test_table_2_1(elements, degrees, time):
    m = steered_particle()
    sol = m.ocp.solve(elements=elements, points=1)
    assert sol.status == "discrete"
    assert round(sol.objective, 4) == time
    assert round(float(np.degrees(sol.value(m.angle, 0))), 3) == degrees


def test_exact_row_of_table_2_1():
    m = steered_particle()
    sol = m.ocp.solve(tol=1e-11)
    assert (round(m.objective, 4), round(np.degrees(np.arctan(m.slope)), 3)) == (1.8369, 74.944)
    assert sol.objective == pytest.approx(m.objective, rel=1e-11)
    t = np.linspace(0, sol.objective, 41)
    assert_allclose(sol.value(m.angle, t), np.arctan(m.slope * (1 - 2 * t / t[-1])), atol=3e-6)
    assert_allclose(sol.hamiltonian(t), -1, atol=3e-6)


@pytest.mark.parametrize(
    ("elements", "printed"),
    [(1, -4.0632), (2, -0.82795), (4, -0.44065), (8, -0.43360), (16, -0.43928), (32, -0.43588)],
)
def test_table_6_1(elements, printed):
    m = saturating_gain()
    m.ocp.set_value(m.x0, -19.945596)
    final = m.ocp.solve(elements=elements, points=1).value(m.phase.at_tf(m.x))
    # The thesis prints -0.43928 for -0.439286, cut off where the others are rounded.
    digits = 4 if elements == 1 else 5
    assert printed in (round(float(final), digits), np.trunc(final * 10**digits) / 10**digits)


def test_section_6_3_control_saturates_at_both_bounds():
    m = saturating_gain()
    sol = m.ocp.solve(tol=1e-11)
    t = np.linspace(0, 10, 101)
    unbounded = -m.final * m.h(t)
    assert sol.objective == pytest.approx(m.objective, rel=1e-11)
    assert [arc.kind for arc in sol.arcs] == ["free", "control", "free", "control"]
    assert_allclose(sol.junctions, m.junctions, atol=1e-8)
    assert_allclose(sol.costate(m.x, t), m.final, atol=1e-8)
    assert_allclose(sol.value(m.u, t), np.clip(unbounded, -1, 1), atol=1e-8)
    assert_allclose(sol.multiplier(m.bounds, t), unbounded - np.clip(unbounded, -1, 1), atol=1e-8)


def test_section_7_2_brachistochrone_rides_the_ramp():
    gravity, slope, depth = 9.81, 0.4, 0.12
    x, y, speed, angle = symbols("x y speed angle")
    states = ca.vertcat(x, y, speed)
    ode = ca.vertcat(speed * ca.cos(angle), speed * ca.sin(angle), gravity * ca.sin(angle))
    ocp = wh.Problem()
    slide = ocp.phase({"x": states, "u": angle, "ode": ode}, tf=wh.Free(1))
    ocp.minimize(slide.tf)
    ocp.subject_to([slide.at_t0(states) == 0, slide.at_tf(x) == 1])
    ramp = slide.subject_to(y <= slope * x + depth)
    slide.set_initial(speed, [0, 3])
    slide.set_initial(angle, 0.5)
    sol = ocp.solve(tol=1e-12)

    # Two cycloids, on which the angle falls at these rates, joined by the ramp.
    incline = np.arctan(slope)
    first, last = incline - np.pi / 2 + 1 / slope, incline + 1 / slope
    rates = np.sqrt(gravity / 2 * np.array([first * slope / depth, last / (1 + depth / slope)]))
    end = last / rates[1] - first / rates[0]
    t = np.linspace(0.01, end, 60)
    control = np.maximum(np.pi / 2 - rates[0] * t, np.minimum(incline, rates[1] * (end - t)))
    assert sol.objective == pytest.approx(end, rel=1e-12)
    assert_allclose(
        sol.junctions, [(np.pi / 2 - incline) / rates[0], end - incline / rates[1]], atol=1e-8
    )
    assert_allclose(sol.value(angle, t[:-1]), control[:-1], atol=1e-6)
    assert [(a.kind, a.constraints) for a in sol.arcs if a.constraints] == [("state", (ramp,))]


@pytest.mark.parametrize(
    ("each_side", "printed"),
    [(2, [2048.0, 665.60, 76.800]), (4, [909.35, 330.23, 51.445])],
)
def test_section_11_2_printed_costates(each_side, printed):
    m = third_order_touch()
    # As in the thesis, the touch point is an element end, and by symmetry v = 0 there.
    ocp = wh.Problem()
    dae = {"x": m.states, "u": m.u, "ode": ca.vertcat(m.v, m.a, m.u)}
    out, back = ocp.phase(dae, tf=0.5), ocp.phase(dae, tf=1)
    ocp.link(out, back)
    ocp.minimize(out.integral(m.u**2 / 2) + back.integral(m.u**2 / 2))
    ocp.subject_to([out.at_t0(m.states) == [0, 1, 2], back.at_tf(m.states) == [0, -1, 2]])
    ocp.subject_to(out.at_tf(m.x) == 0.3)
    costates = ocp.solve(elements=each_side, points=1).costate(m.states, 0)
    assert [float(f"{value:.5g}") for value in costates] == printed


def test_section_11_2_touches_a_third_order_constraint():
    m = third_order_touch()
    sol = m.ocp.solve(tol=1e-11)
    # The quintic from (0, 1, 2) to x = 0.3 and v = u = 0 at t = 1/2.
    path = np.polynomial.Polynomial([0, 1, 1, -8, 12, -6.4])
    assert_allclose([path(0.5), path.deriv()(0.5), path.deriv(3)(0.5)], [0.3, 0, 0], atol=1e-13)
    t = np.linspace(0, 0.49, 15)
    costates = [-path.deriv(5)(t), path.deriv(4)(t), -path.deriv(3)(t)]
    assert sol.objective == pytest.approx((path.deriv(3) ** 2).integ()(0.5), rel=1e-11)
    assert_allclose(sol.junctions, [0.5], atol=1e-8)
    assert_allclose(sol.value(m.x, 1 - t), path(t), atol=1e-8)
    assert_allclose(sol.costate(m.states, t), costates, rtol=1e-8, atol=1e-8)
    assert_allclose(sol.jumps(m.wall), [[0.5], [2 * 768]], rtol=1e-8)
