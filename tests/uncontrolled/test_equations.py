import math
import re

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.mathtext import MathTextParser

import weakhamcasadi as wh

x, v, u, k = (ca.SX.sym(name) for name in "xvuk")


def lines(ocp):
    return [line.strip() for line in str(ocp.equations()).splitlines()]


def evaluated(ocp, left, **values):
    """The right side of the printed equation with this left side."""
    sides = dict(line.split(" = ", 1) for line in lines(ocp) if " = " in line)

    def value(text):
        text = re.sub(r"⟨\d+⟩", lambda name: f"({value(sides[name[0]])!r})", text)
        return float(eval(text.replace("^", "**"), vars(math) | values))

    return value(sides[left])


def steering(sense="minimize"):
    ocp = wh.Problem()
    ocp.variable(k)
    main = ocp.phase({"x": ca.vertcat(x, v), "u": u, "ode": ca.vertcat(v, k * u)}, tf=wh.Free(1))
    main.subject_to(x <= 3)
    ocp.subject_to(main.at_t0(x) == 1)
    getattr(ocp, sense)(main.tf + main.at_tf(v**2) + main.integral(u**2 / 2))
    return ocp


@pytest.mark.parametrize(("sense", "sign"), [("minimize", ">="), ("maximize", "<=")])
def test_the_conditions_are_the_textbooks(sense, sign):
    ocp = steering(sense)
    values = {"x": 2, "v": 3, "u": 5, "k": 7, "λ_x": 11, "λ_v": 13, "μ1": 17}
    assert evaluated(ocp, "H", **values) == 12.5 + 11 * 3 + 13 * 35 + 17 * (2 - 3)
    expected = {"λ_x' = -μ1", "λ_v' = -λ_x", "λ_x(t0) = -ν1", "λ_x(tf) = 0", "λ_v(tf) = 2*v(tf)"}
    assert expected <= set(lines(ocp))
    text = str(ocp.equations())
    for pattern in (
        r"so u = -(k\*λ_v|λ_v\*k)\n",
        f"x - 3 <= 0, μ1 {sign} 0",
        r"(1 \+ H\(tf\)|H\(tf\) \+ 1) = 0",
        r"∫\((u\*λ_v|λ_v\*u)\) dt = 0",
    ):
        assert re.search(pattern, text)


def test_staging_samples_and_holds():
    ocp, dae = wh.Problem(), {"x": x, "u": u, "ode": u}
    first = ocp.phase(dae, tf=wh.Free(1), name="a")
    second = ocp.phase(dae, tf=4, name="b")
    ocp.link(first, second)
    first.hold(u, 2)
    ocp.minimize(3 * second.at(3, x))
    found = set(lines(ocp))
    assert {"λ_x(a.tf) = -ν1", "λ_x(b.t0) = -ν1", "u' = 0", "λ_u(a.tf) = 0"} <= found
    assert found & {"λ_x(3-) = λ_x(3+) + 3", "λ_x(3-) = 3 + λ_x(3+)"}
    # The knot moves with the phase's end, and SymPy decides where its multiplier stands.
    assert found & {
        "H[a](a.tf) - 0.5*ν2 - H[b](b.t0) = 0",
        "H[a](a.tf) - H[b](b.t0) - ν2/2 = 0",
    }


OPERATIONS = [
    lambda a, b: a + b,
    lambda a, b: a - b,
    lambda a, b: a * b,
    lambda a, b: -a / (2 + ca.sin(b)),
    lambda a, b: 1 / (1 + a**2) ** -ca.cos(b),
    lambda a, b: ca.if_else(a < b + 0.123, -a, 2 * b),
    lambda a, b: -((-a) ** 2) * ca.sqrt(1 + b**2),
]
EXPRESSIONS = st.recursive(
    st.sampled_from([x, v, x, v, ca.SX(-2.5), ca.SX(3e-7)]),
    lambda parts: st.builds(lambda f, a, b: f(a, b), st.sampled_from(OPERATIONS), parts, parts),
    max_leaves=20,
)


@settings(max_examples=60)
@given(EXPRESSIONS)
def test_what_is_printed_has_the_expressions_value(expression):
    ocp = wh.Problem()
    ocp.phase({"x": [x, v], "ode": [expression, 0]}, tf=1)
    outputs = [expression, -ca.gradient(expression, x)]
    exact = [float(value) for value in ca.Function("f", [x, v], outputs)(0.7, -1.3)]
    printed = [evaluated(ocp, left, x=0.7, v=-1.3, λ_x=1) for left in ("x'", "λ_x'")]
    assert printed == pytest.approx(exact, rel=1e-9, abs=1e-9)


def test_shared_terms_do_not_grow_without_bound():
    rate, ocp = x, wh.Problem()
    for _ in range(60):
        rate = ca.sin(rate) + ca.cos(rate)
    ocp.phase({"x": x, "ode": rate}, tf=1)
    assert len(str(ocp.equations())) < 30_000


def test_the_latex_can_be_typeset_whatever_the_names():
    odd, ocp = ca.MX.sym(r"50% of $\input{a_b}^"), steering()
    theta, grid = ca.MX.sym("theta_1"), np.arange(20.0)
    rates = [wh.table(grid, grid**2)(theta) / 1e20, ca.sqrt(odd)]
    ocp.phase({"x": [odd, theta], "ode": rates}, duration=1, name="a_&_b")
    latex = ocp.equations()._repr_latex_()
    assert r"\lambda_{\theta_{1}}" in latex and r"\input" not in latex
    for row in latex.splitlines()[1:-1]:
        formula = row.removeprefix("&").removesuffix(r" \\")
        MathTextParser("path").parse(f"${formula}$")


def test_the_jacobians_picture_has_every_nonzero_and_a_block_for_each_element():
    ocp = steering()
    axes = ocp.plot_jacobian(elements=3, points=2).axes[0]
    squares = np.array([path.vertices[0] for path in axes.collections[0].get_paths()])
    assert len(squares) == ocp.system(elements=3, points=2).jacobian.nnz_out(0)
    assert len(axes.patches) == 3
    # An element has 4 node rows, and at each point x, v, their costates, u, μ and σ.
    for block in axes.patches:
        assert (block.get_height(), block.get_width()) == (4 + 14, 4 + 14 + 4)
        own = squares[(squares[:, 1] >= block.get_y()) & (squares[:, 1] < block.get_y() + 18), 0]
        inside = (own >= block.get_x()) & (own < block.get_x() + 22)
        assert (inside | (own >= 3 * 18 + 4)).all()
