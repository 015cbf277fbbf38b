"""What the figures show."""

import io
import re

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import weakhamcasadi as wh

from .models import bryson_denham, fastest_stop, regulator, singular_follower, symbols


def panels(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    labels = [axes.get_ylabel().strip("$") for axes in figure.axes]
    plain = [re.sub(r"\\lambda_\{(.*)\}", r"λ(\1)", label) for label in labels]
    return dict(zip(plain, figure.axes, strict=True))


def curve(axes):
    t, values = axes.lines[0].get_data()
    return t[np.isfinite(values)], values[np.isfinite(values)]


def test_curves_of_a_maximization_are_those_of_the_closed_form():
    m = regulator(horizon=3, gain=-2)
    shown = panels(m.ocp.solve(tol=1e-10).plot())
    assert set(shown) == {"x", "u", "λ(x)", "H"}
    for k, label in enumerate(["x", "u", "λ(x)"]):
        t, values = curve(shown[label])
        assert (t[0], t[-1]) == (0, 3)
        assert_allclose(values, m.exact(t)[k], atol=1e-4)


def test_boundary_arc_is_shaded_and_no_line_crosses_a_jump():
    costate = panels(bryson_denham(0.1).ocp.solve().plot())["λ(x)"]
    [shade] = costate.patches
    assert_allclose([shade.get_x(), shade.get_width()], [0.3, 0.4], atol=1e-7)
    values = costate.lines[0].get_ydata()
    assert np.nanmax(values) - np.nanmin(values) == pytest.approx(400 / 9)
    assert np.nanmax(np.abs(np.diff(values))) < 1e-6


def test_legend_names_the_kinds_of_arc():
    [legend] = singular_follower().ocp.solve().plot().legends
    assert [text.get_text() for text in legend.get_texts()] == [
        "control constraint",
        "singular arc",
    ]


def test_constant_hamiltonian_is_not_drawn_as_noise():
    low, high = panels(fastest_stop().ocp.solve().plot())["H"].get_ylim()
    assert low < -1 - 1e-5 < -1 + 1e-5 < high


def test_mesh_plot_tiles_the_horizon():
    sol = regulator(horizon=200).ocp.solve()
    shown = panels(sol.plot_mesh())
    heights = {label: [bar.get_height() for bar in axes.patches] for label, axes in shown.items()}
    assert sum(heights["element width"]) == pytest.approx(200)
    assert sum(heights["points"]) == sol.history[-1].points
    assert sum(heights["share of the error"]) == pytest.approx(1)


def test_mesh_plot_shows_thin_elements_and_does_not_magnify_small_differences():
    ocp = regulator(horizon=2).ocp
    widths = panels(ocp.solve(elements=[[0, 0.001, 0.5, 1]]).plot_mesh())["element width"]
    thin, wide, _ = widths.patches
    assert thin.get_edgecolor() == thin.get_facecolor() != wide.get_edgecolor()
    even = panels(ocp.solve(elements=[[0, 0.499, 1]]).plot_mesh())["element width"]
    assert even.get_ylim() == pytest.approx((0.1, 10))


def test_many_states_share_a_panel_and_names_stay_text():
    x, [u] = ca.SX.sym("x", 12), symbols(r"$\bad{$")
    ocp = wh.Problem()
    phase = ocp.phase({"x": x, "u": u, "ode": u - np.arange(12) * x}, tf=1)
    ocp.minimize(phase.integral(ca.sumsqr(x) + u**2))
    ocp.subject_to(phase.at_t0(x) == 1)
    shown = panels(ocp.solve(elements=4).plot())
    assert {"12 states", "12 costates", "H"} < set(shown)
    assert any("bad{" in label for label in shown)
    states = shown["12 states"]
    colours = [tuple(line.get_color()) for line in states.lines]
    assert len(set(colours)) == 12
    assert colours == [tuple(line.get_color()) for line in states.get_legend().get_lines()]
    assert states.get_legend().get_texts()[11].get_text() == "$x_{11}$"
    assert set(panels(ocp.last.plot("x_3", x[5]))) == {
        "x_{3}",
        "x_{5}",
        "λ(x_{3})",
        "λ(x_{5})",
        "H",
    }
    assert len(ocp.last.plot("x").axes[0].lines) == 12


def test_variables_are_picked_in_a_loaded_solution_too(tmp_path):
    m = bryson_denham(kind=ca.MX)
    sol = m.ocp.solve()
    assert set(panels(sol.plot(m.u))) == {"u", "H"}
    sol.save(tmp_path / "wall.npz")
    assert set(panels(wh.load(tmp_path / "wall.npz").plot("v"))) == {"v", "λ(v)", "H"}


def test_switching_function_of_the_fastest_stop_is_a_line_through_the_switch():
    m = fastest_stop()
    t, values = curve(panels(m.ocp.solve().plot(switching=True))[r"\varphi_{u}"])
    # H = -1 at the start, where v = 0 and u = 1.
    assert_allclose(values, t / m.switch - 1, atol=1e-6)


def test_overlaid_solutions_keep_their_labels_and_curves():
    models = {f"T = {horizon}": regulator(horizon) for horizon in (1, 3)}
    sols = {label: m.ocp.solve() for label, m in models.items()}
    figure = sols["T = 3"].plot(against=sols)
    assert [text.get_text() for text in figure.legends[0].get_texts()] == list(sols)
    for line, m in zip(panels(figure)["x"].lines, models.values(), strict=True):
        t, values = line.get_data()
        assert np.nanmax(t) == m.horizon
        assert_allclose(values, m.exact(t)[0], atol=1e-4)
    # Each model has symbols of its own, which are matched by name.
    assert len(panels(sols["T = 3"].plot(models["T = 3"].x, against=sols))["x"].lines) == 2


def test_portrait_of_the_fastest_stop_is_two_parabolas_that_meet_at_the_ring():
    m = fastest_stop()
    line = m.ocp.solve().plot_portrait(m.x, "v").axes[0].lines[0]
    x, v = line.get_data()
    assert_allclose(v**2, np.minimum(2 * x, 4 * (1 - x)), atol=1e-7)
    assert_allclose(x[line.get_markevery()], [2 / 3])


def test_portrait_leaves_a_jump_open_and_takes_phases_that_overlap():
    """x = t in both phases, and v is 0 in one and 1 in the other."""
    x, v = symbols("x v")
    ocp, dae = wh.Problem(), {"x": [x, v], "ode": [1, 0]}
    first, second = ocp.phase(dae, tf=1), ocp.phase(dae, t0=0.5, tf=2)
    ocp.subject_to([first.at_t0(x) == 0, first.at_t0(v) == 0])
    ocp.link(first, second, jump=[-0.5, 1])
    ocp.minimize(second.at_tf(x))
    across, up = ocp.solve(elements=1).plot_portrait(x, v).axes[0].lines[0].get_data()
    assert np.nanmax(np.abs(np.diff(up))) < 1e-9
    assert_allclose([across[up < 0.5].max(), across[up > 0.5].min()], [1, 0.5])


def test_bad_picks_are_named():
    m = fastest_stop()
    sol = m.ocp.solve(elements=4)
    for call, message in (
        (lambda: sol.plot("y"), "named 'y'"),
        (lambda: sol.plot(2 * m.x), "variables or their names"),
        (lambda: sol.plot(against=[sol]), "dict from labels"),
        (lambda: sol.plot_portrait(m.states, m.v), "one scalar"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def test_failed_solve_can_be_plotted():
    m = fastest_stop()
    with pytest.raises(wh.SolveError):
        m.ocp.solve(elements=10, max_iter=1)
    assert {"x", "v", "u"} <= set(panels(m.ocp.last.plot()))
