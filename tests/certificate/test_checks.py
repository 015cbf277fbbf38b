"""Each check, given a candidate that is wrong in just its way."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest

import weakhamcasadi as wh
from weakhamcasadi._certificate.curves import Change
from weakhamcasadi._certificate.examination import Condition
from weakhamcasadi._problem.model import Rows
from weakhamcasadi._problem.relations import Row

from .extremals import (
    Extremal,
    bounce,
    errand,
    growth,
    landing,
    quadratic,
    regulator,
    sprint,
    stated,
    t,
    u,
    v,
    x,
)

# Shapes about 1 wide, and their areas.
PULSES = {
    "bell": (lambda s: ca.exp(-(s**2)), np.sqrt(np.pi)),
    "cusp": (lambda s: ca.exp(-ca.fabs(s)), 2),
    "quotient": (lambda s: 1 / (1 + s**2) ** 2, np.pi / 2),
    "tanh": (lambda s: 1 - ca.tanh(s) ** 2, 2),
    "cosh": (lambda s: 1 / ca.cosh(s), np.pi),
    "cap": (lambda s: ca.fmax(0, 1 - s**2), 4 / 3),
    "box": (lambda s: ca.if_else(ca.fabs(s) < 1, 1, 0), 2),
    "atan": (lambda s: ca.atan(s + 1) - ca.atan(s - 1), 2 * np.pi),
    "hypot": (lambda s: ca.hypot(1, s + 1) - 2 * ca.hypot(1, s) + ca.hypot(1, s - 1), 2),
    "root": (lambda s: sum(w * ca.sqrt(1 + (s + k) ** 2) for k, w in enumerate([1, -2, 1])), 2),
    "log": (lambda s: ca.log(4 + s**2) - ca.log(1 + s**2), 2 * np.pi),
    "power": (lambda s: 2 ** -(s**2), np.sqrt(np.pi / np.log(2))),
    "high power": (lambda s: ca.cos(1e-5 * s) ** 2e10, np.sqrt(np.pi)),
}


def failures(extremal, **how):
    """By name. No check may fail without the verdict doing so, or without advice."""
    examination = extremal.examined(**how)
    failed = {check.name: check for check in examination.certificate if not check.holds}
    assert examination.certificate.holds == (examination.failed is None) == (not failed)
    assert all(check.advice for check in failed.values())
    return failed


def only(name, extremal, **how):
    failed = failures(extremal, **how)
    assert list(failed) == [name]
    return failed[name]


def time_in(check):
    return float(check.where.split("t = ")[1].split()[0].rstrip(","))


def at_rest(path=(), end=None, cost=u**2, bounds=0):
    """x′ = u from 0, and the candidate that does nothing."""
    ocp, phase = stated([x], [u], 1)
    ocp.subject_to(phase.at_t0(x) == 0)
    if end is not None:
        ocp.subject_to(end(phase.at_tf(x)))
    for relation in path:
        phase.subject_to(relation)
    ocp.minimize(phase.integral(cost))
    return Extremal(ocp, [0, 1], [lambda t: [0] * (3 + len(path) + bounds)], [])


def with_bystander(rate):
    """Straight from 0 to 1. `speed` has this rate and no price, so the gap cannot see it."""
    ocp, phase = stated([x, v], [u, rate], 1)
    ocp.subject_to([phase.at_t0(x) == 0, phase.at_tf(x) == 1, phase.at_t0(v) == 0])
    ocp.minimize(phase.integral(u**2 / 2))
    return Extremal(ocp, [0, 0.5, 1], [lambda t: [t, 0, -1, 0, 1]] * 2, [1, -1])


@pytest.mark.parametrize(
    ("optimum", "objective"),
    [
        (regulator, np.tanh(2) / 2),
        (landing, 1 / 3),
        (bounce, 2.24),
        (sprint, -1),
        (growth, -np.e),
        (errand, 2),
    ],
)
def test_a_true_optimum_holds_with_a_bracket_of_rounding(optimum, objective):
    examination = optimum().examined(tol=1e-11)
    assert examination.curves.objective == pytest.approx(objective, rel=1e-13)
    assert examination.certificate.holds and examination.certificate.unique
    assert examination.half_width < 1e-12


class TestGap:
    def test_an_objective_that_the_curves_do_not_cost(self):
        check = only("objective gap", replace(regulator(), overstated=-1e-6))
        assert check.value == pytest.approx(1e-6, rel=1e-6)

    def test_a_control_that_wavers_too_fast_to_move_the_state(self):
        size, pace = 5e-4, 4 * np.pi
        wavering = regulator().plus(2, lambda t: size * np.cos(pace * t))
        wavering = wavering.plus(0, lambda t: size * np.sin(pace * t) / pace)
        check = only("objective gap", wavering)
        assert check.value == pytest.approx(size**2 / 2, rel=0.2)

    def test_a_late_switch_is_placed_and_bracketed(self):
        late = 1e-3
        check = failures(sprint(1 + late))["objective gap"]
        assert late**2 <= check.value < 30 * late**2
        assert "to 1.001 in phase 'climb'" in check.where

    def test_a_multiplier_on_a_constraint_with_slack(self):
        pushed = at_rest([x <= 1], cost=1 + u**2 - x).plus(3, np.ones_like)
        assert only("objective gap", pushed).value == pytest.approx(1)


class TestStatedDynamics:
    def test_a_state_that_ignores_its_rate(self):
        assert not failures(with_bystander(x).plus(1, lambda t: t**2 / 2))
        check = only("stated dynamics", with_bystander(x))
        assert check.value == pytest.approx(0.5)
        assert check.where == "in the rate of 'speed' near t = 1 in phase 'climb'"

    def test_a_state_that_jumps_between_elements(self):
        check = only("stated dynamics", with_bystander(0).plus(1, lambda t: 0.01 * (t > 0.5)))
        assert check.value == pytest.approx(0.01)

    @pytest.mark.parametrize("pulse", PULSES)
    def test_a_pulse_between_the_samples(self, pulse):
        shape, area = PULSES[pulse]
        # Some lie just inside an element, where the samples show no crest.
        for centre in (0.3183, 0.2504, 0.7487, 0.9001):
            pulsed = with_bystander(1e5 * shape((t - centre) / 1e-5))
            check = pulsed.examined().check(Condition.STATE_EQUATION)
            assert check.value == pytest.approx(area, rel=0.05) and not check.holds

    def test_a_term_that_a_rewriting_lost(self):
        def lossy(phase):
            ode = phase.stated.ode + ca.vertcat(0, phase.t > 0.5)
            return replace(phase, stated=phase.stated._replace(ode=ode))

        check = only("stated dynamics", with_bystander(ca.fmax(t - 2, 0)), rewritten=lossy)
        assert check.value == pytest.approx(0.5)


class TestStatedConstraints:
    def test_a_state_beyond_its_limit(self):
        check = only("stated constraints", at_rest([x >= 0.01 - (t - 0.3) ** 2]))
        assert check.value == pytest.approx(0.01, rel=0.05)
        assert "height" in check.where and time_in(check) == pytest.approx(0.3, abs=0.03)

    def test_a_gate_between_the_samples(self):
        gate = x >= 2 * ca.exp(-(((t - 0.7071) / 1e-5) ** 2)) - 1
        check = only("stated constraints", at_rest([gate]))
        assert time_in(check) == pytest.approx(0.7071, abs=1e-4)

    def test_a_mixed_constraint(self):
        assert only("stated constraints", at_rest([u + x >= t])).value == pytest.approx(0.5)

    @pytest.mark.parametrize("end", [lambda x: x == 0.1, lambda x: x == -0.1, lambda x: x >= 0.1])
    def test_an_end_condition(self, end):
        check = only("stated constraints", at_rest(end=end))
        assert check.value == pytest.approx(0.1) and "height" in check.where

    def test_a_relation_that_a_rewriting_dropped(self):
        def lossy(phase):
            rows = Rows([Row(phase.x - phase.t, True, label="height == t")], [None])
            return replace(phase, stated=phase.stated._replace(rows=rows))

        check = only("stated constraints", at_rest(), rewritten=lossy)
        assert check.where.startswith("in height == t near")


class TestCostateEquation:
    def test_a_costate_that_should_be_constant(self):
        check = only("costate equation", with_bystander(0).plus(3, lambda t: t * (1 - t)))
        assert "costate of 'speed'" in check.where and time_in(check) == pytest.approx(0.5)

    def test_a_small_costate_that_is_off_only_briefly(self):
        """By twice √tol of the least size that a costate is given, and far less in the mean."""
        only("costate equation", with_bystander(0).plus(3, lambda t: 2e-7 * (4 * t * (1 - t)) ** 6))

    def test_a_jump_that_no_multiplier_explains(self):
        assert "'height'" in only("costate equation", replace(bounce(), jumps=[])).where


class TestSigns:
    def test_a_ceiling_that_pulls(self):
        check = only("multiplier signs", bounce(ceiling=0.26))
        assert check.where == "in height <= 0.26 near t = 0.5 in phase 'climb'"

    def test_a_floor_that_holds_down(self):
        stuck = at_rest([x >= 0], cost=u**2 - x).plus(3, lambda t: -1)
        assert failures(stuck)["multiplier signs"].value == pytest.approx(1)

    def test_an_end_condition_that_pulls(self):
        ocp, phase = stated([x], [u], 1)
        ocp.subject_to([phase.at_t0(x) == 0, phase.at_tf(x) <= 1])
        ocp.minimize(phase.integral(u**2 / 2))
        pulled = Extremal(ocp, [0, 1], [lambda t: [t, -1, 1]], [1, -1])
        assert "height" in failures(pulled)["multiplier signs"].where


class TestTransversality:
    def test_a_free_end_whose_costate_is_not_zero(self):
        check = only("transversality", regulator(end_slope=0.01))
        assert check.where == "in the costate of 'height' near t = 2 in phase 'climb'"

    def test_a_free_time_whose_hamiltonian_is_not_zero(self):
        assert "tf" in only("transversality", errand(0.51)).where

    @pytest.mark.parametrize(("value", "is_best"), [(0.5, True), (0.51, False)])
    def test_a_constant_that_could_be_better(self, value, is_best):
        wind = ca.SX.sym("wind")
        ocp = wh.Problem()
        ocp.variable(wind, guess=value)
        phase = ocp.phase({"x": x, "u": u, "ode": u + wind}, t0=0, tf=1)
        ocp.subject_to([phase.at_t0(x) == 0, phase.at_tf(x) == 1])
        ocp.minimize(phase.integral(u**2 / 2) + wind**2 / 2)
        push = 1 - value
        failed = failures(Extremal(ocp, [0, 1], [lambda t: [t, -push, push]], [push, -push]))
        places = {name: check.where for name, check in failed.items()}
        assert places == ({} if is_best else {"transversality": "in 'wind'"})

    @pytest.mark.parametrize("tilt", [0, 0.01])
    def test_a_held_control_that_could_be_better(self, tilt):
        ocp, phase = stated([x], [u], 2)
        ocp.subject_to([phase.at_t0(x) == 0, phase.at_tf(x) == 2])
        ocp.minimize(phase.integral(u**2 / 2))
        phase.hold(u, [0, 1, 2])
        # The held control is a state, whose costate is 0 at the end of each interval.
        arcs = [
            lambda t: [(1 + tilt) * t, 1 + tilt, -1 - tilt, 0],
            lambda t: [2 * tilt + (1 - tilt) * t, 1 - tilt, -1 - tilt, 2 * tilt * (t - 2)],
        ]
        held = Extremal(ocp, [0, 1, 2], arcs, [1 + tilt, -1 - tilt], constants={-1: 1 - tilt})
        assert list(failures(held)) == ["transversality"] * bool(tilt)

    def test_a_multiplier_on_an_end_condition_with_slack(self):
        ocp, phase = stated([x], [u], 1)
        ocp.subject_to([phase.at_t0(x) == 0, phase.at_tf(x) >= 0.5])
        ocp.minimize(phase.integral(u**2 / 2))
        overshoot = Extremal(ocp, [0, 1], [lambda t: [t, -1, 1]], [1, 1])
        assert failures(overshoot)["transversality"].value == pytest.approx(0.5)

    @pytest.mark.parametrize("is_pinned", [True, False])
    def test_an_arrival_at_rest_that_only_an_end_condition_can_force(self, is_pinned):
        """x = 3t² - 2t³ reaches its ceiling at rest, though a falling end is rewarded."""
        ocp, phase = stated([x, v], [v, u], 1)
        ocp.subject_to([phase.at_t0(x) == 0, phase.at_t0(v) == 0])
        if is_pinned:
            ocp.subject_to(phase.at_tf(x) == 1)
        phase.subject_to(x <= 1)
        ocp.minimize(phase.integral(u**2 / 2) + phase.at_tf(7 * v - 13 * x))
        arcs = [lambda t: [3 * t**2 - 2 * t**3, 6 * t - 6 * t**2, -12, 12 * t - 6, 6 - 12 * t, 0]]
        grazing = Extremal(ocp, [0, 1], arcs, [12, 6], [(1, 0, 1.0), (1, 0, -1.0, 1)])
        assert list(failures(grazing)) == ([] if is_pinned else ["transversality"])


class TestMinimumPrinciple:
    @pytest.mark.parametrize(
        ("cost", "gain"),
        [(u**3, 1), (u**2 - ca.fabs(u), 0.25), (u**2 - 2 * u**4, 1), (-(u**2), 1)],
        ids=["inflection", "kink", "far well", "concave"],
    )
    def test_a_stationary_control_that_is_not_the_least(self, cost, gain):
        idle = at_rest([wh.bounded(-1, u, 1)], cost=1 + cost, bounds=1)
        failed = failures(idle)
        assert "H is lower at push = " in failed["minimum principle"].where
        assert idle.examined().half_width >= 0.95 * gain
        assert set(failed) <= {"minimum principle", "objective gap"}

    def test_an_unbounded_control(self):
        only("minimum principle", at_rest(cost=1 + u**2 * (u - 0.6) * (u - 1.2)))

    def test_an_angle_is_searched_all_round(self):
        only("minimum principle", at_rest(cost=3 + 0.1 * ca.cos(u) - ca.cos(2 * u)))

    def test_a_lower_well_that_is_not_admissible_does_not_count(self):
        cost = 1 + u**2 - 2 * u**4
        assert not failures(at_rest([u**2 + x <= 0.25], cost=cost))
        only("minimum principle", at_rest([u**2 + x <= 0.81], cost=cost))


class TestHamiltonian:
    @pytest.mark.parametrize("jumps", [False, True])
    def test_a_step_in_a_state_needs_a_jump_in_the_costate(self, jumps):
        """x′ = u, plus 3/4 beyond x = 1. H is constant if u drops from 1 to 1/2 there."""
        after = 0.5 if jumps else 1.0
        ocp, phase = stated([x], [u + ca.if_else(x < 1, 0, 0.75)], 2)
        ocp.subject_to([phase.at_t0(x) == 0, phase.at_tf(x) == 1.75 + after])
        ocp.minimize(phase.integral(u**2 / 2))
        arcs = [lambda t: [t, -1, 1], lambda t: [1 + (0.75 + after) * (t - 1), -after, after]]
        crossing = Extremal(ocp, [0, 1, 2], arcs, [1, -after], [(1, 0, after - 1)])
        if jumps:
            assert not failures(crossing)
        else:
            assert time_in(only("constant Hamiltonian", crossing)) == 1


class TestSecondOrder:
    @staticmethod
    def string(length, count=60):
        """Differences for ∫ x′² - x² between fixed ends, which is a saddle beyond the length π."""
        bends = 2 * np.eye(count) - np.eye(count, k=1) - np.eye(count, k=-1)
        hessian = (bends * ((count + 1) / length) ** 2 - np.eye(count)) / count
        return replace(at_rest(), variation=quadratic(hessian, names=["height"]))

    def test_a_conjugate_point(self):
        assert not failures(self.string(3.1))
        assert only("second order", self.string(3.2)).where == "along 'height'"

    def test_curvature_that_is_not_a_number(self):
        only("second order", replace(at_rest(), variation=quadratic(np.diag([1.0, np.nan]))))

    def test_negative_curvature_that_the_constraints_forbid_does_not_count(self):
        variation = quadratic(np.diag([1.0, -1.0]), rows=[[0.0, 1.0]])
        assert not failures(replace(at_rest(), variation=variation))

    @pytest.mark.parametrize("cubic", [0.0, 1.0])
    def test_a_flat_direction_is_a_saddle_or_a_tie(self, cubic):
        variation = quadratic(np.diag([1.0, 0.0]), None, ["push", "spare"], [0, 1], cubic)
        flat = replace(at_rest(), variation=variation)
        if cubic:
            assert only("second order", flat).where == "along 'spare'"
        else:
            assert not failures(flat) and flat.certificate().undetermined == ("spare",)


class TestAnotherMesh:
    def test_its_objective_differs(self):
        only("mesh agreement", regulator(), change=Change(1e-7, {}, {}))

    def test_a_coarser_one_may_differ_by_its_own_gap(self):
        assert not failures(regulator(), change=Change(1e-7, {}, {}, gap=2e-7))

    def test_its_trajectories_differ(self):
        change = Change(0.0, {"'height'": 1e-3, "'speed'": 1e-5}, {})
        assert only("trajectories", regulator(), change=change).where == "in 'height'"

    def test_an_expression_that_is_wanted_accurately_differs(self):
        change = Change(0.0, {}, {"range": 1e-7})
        assert only("accurate expressions", regulator(), change=change).where == "in range"

    def test_there_is_none(self):
        assert list(failures(regulator(), change=None)) == ["mesh agreement", "trajectories"]


def test_a_tolerance_below_rounding():
    assert "looser tol" in failures(errand(), tol=1e-17)["rounding"].advice


@pytest.mark.parametrize("column", range(4))
def test_curves_that_are_not_numbers_fail(column):
    assert failures(landing().plus(column, lambda t: np.where(t > 1.8, np.nan, 0)))


def test_the_table_has_a_line_for_each_check_and_then_the_advice():
    certificate = bounce(ceiling=0.26).certificate()
    head, *lines, advice = str(certificate).splitlines()
    assert head.split() == ["check", "value", "limit", "holds"]
    for line, check in zip(lines, certificate, strict=True):
        assert line.startswith(check.name) and f"{check.limit:.1e}" in line
        assert line.endswith("yes" if check.holds else f"NO {check.where}")
    assert "another guess" in advice
    (complaint,) = (check.complaint() for check in certificate if not check.holds)
    assert "'multiplier signs'" in complaint and "height <= 0.26" in complaint
    assert complaint.endswith(advice)
