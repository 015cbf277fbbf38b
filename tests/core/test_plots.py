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


def test_many_states_share_a_panel_and_names_stay_text():
    x, [u] = ca.SX.sym("x", 12), symbols(r"$\bad{$")
    ocp = wh.Problem()
    phase = ocp.phase({"x": x, "u": u, "ode": u - np.arange(12) * x}, tf=1)
    ocp.minimize(phase.integral(ca.sumsqr(x) + u**2))
    ocp.subject_to(phase.at_t0(x) == 1)
    shown = panels(ocp.solve(elements=4).plot())
    assert {"12 states", "12 costates", "H"} < set(shown)
    assert any("bad{" in label for label in shown)
    assert len(shown["12 states"].lines) == 12


def test_failed_solve_can_be_plotted():
    m = fastest_stop()
    with pytest.raises(wh.SolveError):
        m.ocp.solve(elements=10, max_iter=1)
    assert {"x", "v", "u"} <= set(panels(m.ocp.last.plot()))
