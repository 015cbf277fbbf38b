"""The text that `equations()` prints, read back and evaluated along solutions."""

import importlib.util
import re
import sys
from functools import cache

import casadi as ca
import numpy as np
import pytest

import weakhamcasadi as wh

from .models import bryson_denham, fastest_stop, singular_follower, symbols

WITHOUT = pytest.mark.skipif(not importlib.util.find_spec("sympy"), reason="needs sympy")
BOTH = pytest.mark.parametrize("simplify", [False, pytest.param(True, marks=WITHOUT)])


def sections(equations):
    found = {}
    for line in str(equations).splitlines():
        if line.startswith(" "):
            found[next(reversed(found))].append(line.strip())
        else:
            found[line] = []
    return found


class Reader:
    """Gives the printed names their values from the solution. In the printed order, `mu` has
    each row's handle and its sign there, and `nu` the handles of the boundary conditions."""

    def __init__(self, sol, equations, mu, nu):
        self.sol, self.mu, self.nu = sol, mu, nu
        self.sections = sections(equations)
        self.long = dict(line.split(" = ") for line in self.sections.get("Abbreviations", []))
        self.ends = dict(zip(("t0", "tf"), sol.grid()[[0, -1]], strict=True))
        self.checked = 0

    def name(self, name, t, side="right"):
        sol, number = self.sol, int(name[1:]) - 1 if name[1:].isdigit() else None
        if name.endswith("'"):
            step = 2e-3 * self.ends["tf"]
            near = [self.name(name[:-1], t + k * step) for k in (-2, -1, 1, 2)]
            return np.dot([1, -8, 8, -1], near) / (12 * step)
        if name[0] == "λ":
            return sol.costate(name[2:], t, side=side)
        if name[0] == "φ":
            return sol.switching_function(name[2:], t, side=side)
        if name[0] == "μ":
            handle, sign = self.mu[number]
            return sign * sol.multiplier(handle, t, side=side)
        if name[0] == "η":
            handle, sign = self.mu[number]
            times, sizes = sol.jumps(handle)
            return sign * sizes[np.isclose(times, t)].sum()
        if name[0] == "ν":
            return np.hstack([sol.multiplier(handle) for handle in self.nu])[number]
        if name in ("H", "t", "tf"):
            return {"H": sol.hamiltonian(t, side=side), "t": t, "tf": self.ends["tf"]}[name]
        return sol.value(name, t, side=side)

    def value(self, text, t):
        def number(match):
            name, when = match[1], match[2]
            if name in self.long:
                return f"({self.value(self.long[name], t)!r})"
            if hasattr(np, name):
                return match[0]
            time = self.ends.get(when, min(self.sol.junctions, key=lambda j: abs(j - t), default=t))
            found = self.name(name, time if when else t, "left" if when == "τ-" else "right")
            return f"({float(found)!r})"

        pattern = r"(?<![\d.])(⟨\d+⟩|[^\W\d]\w*'*)(?:\((t0|tf|τ[-+]?)\))?"
        return float(eval(re.sub(pattern, number, text).replace("^", "**"), vars(np)))

    def check(self, title, t):
        for line in self.sections[title]:
            for part in re.split(", so | by Legendre-Clebsch|  \\(ν\\d+\\)", line):
                if inequality := re.fullmatch("(.*) ([<>])= 0", part):
                    sign = 1 if inequality[2] == ">" else -1
                    assert sign * self.value(inequality[1], t) > -1e-6, line
                elif part:
                    # These only name the expression beside them.
                    sides = [s for s in part.split(" = ") if not re.match(r"∂H|g\d", s)]
                    first, *others = (self.value(side, t) for side in sides)
                    assert others == pytest.approx([first] * len(others), 1e-4, 1e-4), line
                self.checked += 1

    def check_all(self):
        for title in self.sections:
            spans = re.findall(r"from (\S+) to ([^\s,]+)", title)
            times = [0.6 * float(start) + 0.4 * float(end) for start, end in spans]
            if title.startswith("Junction"):
                times = [float(time) for time in title.split("τ = ")[1].split(", ")]
                times = [min(self.sol.junctions, key=lambda j, t=t: abs(j - t)) for t in times]
            elif not spans and title.split()[0] in ("States", "Boundary", "Transversality", "Free"):
                times = [0.05 * self.ends["tf"]]
            for t in times:
                self.check(title, t)


def stated(ode, start, end, cost, limit, tf, gain=1):
    """A mass under `limit`, with a handle for every constraint. A negative gain is maximized."""
    x, v, u, t = symbols("x v u t")
    ocp, states = wh.Problem(), ca.vertcat(x, v)
    phase = ocp.phase({"x": states, "u": u, "t": t, "ode": ca.vertcat(v, ode(x, v, u))}, tf=tf)
    nu = [ocp.subject_to(phase.at_t0(states) == start)]
    nu += [ocp.subject_to(phase.at_tf(states) == end)] if end else []
    (ocp.minimize if gain > 0 else ocp.maximize)(gain * cost(phase, x, v, u))
    handle = phase.subject_to(limit(x, v, u, t))
    return ocp, handle, nu


def effort(phase, x, v, u):
    return phase.integral(u**2 / 2)


def punctual(phase, x, v, u):
    return effort(phase, x, v, u) + 10 * (phase.tf - 0.5) ** 2


def force(x, v, u, t):
    return wh.bounded(-2, u, 1)


def push(x, v, u):
    return u


# The statement, the signs of the rows in the handle's multiplier, and the kinds of arc.
CASES = {
    "bang-bang": (
        (lambda x, v, u: u - v**2 / 4, [0, 0], [1, 0], lambda p, *_: p.tf, force, wh.Free(2)),
        [-1, 1],
        ["control", "control"],
    ),
    "singular": (
        (
            lambda x, v, u: (1 + x**2 / 4) * u - ca.sin(x),
            [1, 0],
            None,
            lambda p, x, v, u: p.integral(x**2 + v**2) + p.at_tf(x**2),
            force,
            2,
        ),
        [-1, 1],
        ["control", "control", "singular"],
    ),
    "moving wall": (
        (push, [0, 1], [0, -1], effort, lambda x, v, u, t: x <= 0.1 + t**2 / 20, 1),
        [1],
        ["free", "state", "free"],
    ),
    "touch from above": (
        (push, [0, -1], [0, 1], effort, lambda x, v, u, t: wh.bounded(-0.2, x, 1), 1),
        [-1, 1],
        ["free", "touch", "free"],
    ),
    "mass at the end": (
        (push, [0, 1], None, punctual, lambda x, v, u, t: x <= 0.2 + t / 4, wh.Free(1)),
        [1],
        ["free"],
    ),
}


@cache
def solved(name, gain):
    ocp, handle, nu = stated(*CASES[name][0], gain)
    return ocp, ocp.solve(tol=1e-11), [(handle, sign) for sign in CASES[name][1]], nu


@BOTH
@pytest.mark.parametrize("gain", [1, -3])
@pytest.mark.parametrize("name", CASES)
def test_a_solutions_conditions_hold_along_it(name, gain, simplify):
    _, sol, mu, nu = solved(name, gain)
    assert [arc.kind for arc in sol.arcs] == CASES[name][2]
    reader = Reader(sol, sol.equations(simplify=simplify), mu, nu)
    reader.check_all()
    assert reader.checked > 10
    wanted = {
        "bang-bang": "φ_u(τ) = 0",
        "singular": "φ_u'' = ",
        "moving wall": "g1'' = ",
        "touch from above": "λ_x(τ-) = λ_x(τ+) - η1",
        "mass at the end": "λ_x(tf) = η1(tf)",
    }
    assert wanted[name] in str(sol.equations(simplify=simplify))


@BOTH
@pytest.mark.parametrize("gain", [1, -3])
def test_a_problems_laws_hold_on_the_arcs_that_they_name(gain, simplify):
    def reader_of(name):
        ocp, sol, mu, nu = solved(name, gain)
        return sol, Reader(sol, ocp.equations(simplify=simplify), mu, nu)

    sol, reader = reader_of("bang-bang")
    for law in reader.sections["Switching function of u"][1:]:
        limit, side = re.fullmatch("u = (.*) where φ_u (.) 0", law).groups()
        phi = sol.switching_function("u", sol.grid())
        there = sol.grid()[phi > 1e-6 if side == ">" else phi < -1e-6]
        assert there.size and sol.value("u", there) == pytest.approx(float(limit))
    assert "sol.multiplier = μ2 - μ1" in reader.sections["Path constraints"]

    sol, reader = reader_of("singular")
    reader.check("Singular arc of u, off the other constraints", 1.5)
    sol, reader = reader_of("moving wall")
    reader.check("State constraint 1, of order 2: on its arcs", 0.5)
    reader.check("State constraint 1, of order 2: where it is met or left", sol.junctions[0])


def test_the_reader_notices_a_condition_that_does_not_hold():
    ocp, sol, mu, nu = solved("singular", 1)
    with pytest.raises(AssertionError, match="φ_u = 0"):
        Reader(sol, ocp.equations(), mu, nu).check(
            "Singular arc of u, off the other constraints", 0.05
        )


@WITHOUT
def test_with_sympy_the_laws_are_the_textbooks():
    assert "so u = cos(t)/2" in str(singular_follower().ocp.equations())
    assert "g1'' = u = 0" in str(bryson_denham().ocp.equations())
    x, y, angle = symbols("x y angle")
    ocp = wh.Problem()
    phase = ocp.phase({"x": [x, y], "u": angle, "ode": [ca.cos(angle), x**3 / 3]}, tf=1)
    ocp.minimize(phase.integral(y * (ca.sin(x) ** 2 + ca.cos(x) ** 2)))
    assert sections(ocp.equations())["Costates"] == ["λ_x' = -x^2*λ_y", "λ_y' = -1"]


@WITHOUT
def test_decimals_stay_as_they_were_stated():
    def cost(phase, x, v, u):
        return phase.at_tf(x * (0.123456789 * x + 0.7654321 * v))

    ocp, *_ = stated(push, [1, 0], None, cost, force, 1)
    assert (
        "λ_x(tf) = 0.7654321*v(tf) + 0.246913578*x(tf)"
        in sections(ocp.equations())["Transversality"]
    )


def test_fullers_singular_control_is_of_second_order():
    ocp, *_ = stated(push, [1, 0], None, lambda p, x, v, u: p.integral(x**2), force, 3)
    *_, law, condition = sections(ocp.equations())["Singular arc of u, off the other constraints"]
    assert law.startswith("φ_u'''' = ") and law.endswith("so u = 0")
    assert condition == "2 >= 0 by Legendre-Clebsch"


def test_a_peak_that_is_touched_has_the_whole_of_its_weight_as_a_mass():
    m = bryson_denham(limit=1)
    m.ocp.minimize(m.phase.integral(m.u**2 / 2) + 3 * m.phase.peak(m.x))
    found = sections(m.ocp.solve().equations())
    assert {"λ_x(τ-) = λ_x(τ+) + η2", "η2 = 3"} <= set(found["Junction at τ = 0.5"])
    [condition] = found["Free times and constants"]
    assert set(condition.removesuffix(" = 0").split(" + ")) == {"3", "∫(-μ2) dt", "Σ_τ(-η2)"}


def test_a_fixed_mesh_has_conditions_but_no_sizes_of_jumps():
    text = str(bryson_denham().ocp.solve(elements=20, points=3).equations())
    assert "λ_x(τ-) = λ_x(τ+) + η1" in text and "η1 = " not in text


def test_without_sympy_only_asking_for_it_fails(monkeypatch):
    monkeypatch.setitem(sys.modules, "sympy", None)
    monkeypatch.delitem(sys.modules, "weakhamcasadi._results.simplification", raising=False)
    ocp = fastest_stop().ocp
    assert str(ocp.equations()) == str(ocp.equations(simplify=False))
    with pytest.raises(ModuleNotFoundError, match=r"weakhamcasadi\[sympy\]"):
        ocp.equations(simplify=True)


@BOTH
def test_kinks_print_as_they_were_stated_and_their_slopes_as_conditions(simplify):
    x, y, z = symbols("x y z")
    ocp, rates = wh.Problem(), [ca.fmax(x, 0), ca.fmin(2, y), ca.fabs(z)]
    ocp.phase({"x": [x, y, z], "ode": rates}, tf=1)
    found = sections(ocp.equations(simplify=simplify))
    assert found["States"] == ["x' = max(x, 0)", "y' = min(2, y)", "z' = abs(z)"]
    assert not re.search("max|min|==|!=", "".join(found["Costates"]))
    for point, slopes in (([1, 1, 1], [1, 1, 1]), ([-1, 3, -1], [0, 0, -1])):
        values = dict(zip("xyz", point, strict=True)) | {"λ_x": -1, "λ_y": -1, "λ_z": -1}
        assert [eval(line.split(" = ")[1], values) for line in found["Costates"]] == slopes


def test_a_long_hamiltonian_goes_on_in_further_lines():
    x, ocp = ca.SX.sym("x", 20), wh.Problem()
    ocp.phase({"x": x, "ode": -x}, tf=1)
    found = sections(ocp.equations())
    assert "Abbreviations" not in found and max(map(len, found["Hamiltonian"])) <= 80
    values = {f"x_{k}": k for k in range(20)} | {f"λ_x_{k}": 2 for k in range(20)}
    assert eval(" ".join(found["Hamiltonian"]).removeprefix("H = "), values) == -19 * 20


def test_a_choice_has_a_continuous_hamiltonian_at_its_switch_and_its_values_as_conditions():
    x, u = symbols("x u")
    ocp = wh.Problem()
    phase = ocp.phase({"x": x, "u": u, "ode": u}, tf=2)
    phase.choose(u, [-1, 1], max_switches=1)
    ocp.subject_to(phase.at_t0(x) == 1)
    ocp.minimize(phase.integral(x**2))
    found = sections(ocp.solve(tol=1e-6).equations())
    assert "u(t1+) - 1 = 0  (ν3)" in found["Boundary conditions"]
    assert {"λ_u(t1-) = 0", "λ_u(t1+) = -ν3"} <= set(found["Transversality"])
    [switch] = found["Free times and constants"]
    assert "H(t1-)" in switch and "- H(t1+)" in switch


def test_the_end_of_an_infinite_horizon_is_explained():
    """The cost of the rest is x², and so λ = 2 x."""
    x, u = symbols("x u")
    ocp = wh.Problem()
    phase = ocp.phase({"x": x, "u": u, "ode": u}, tf=np.inf)
    ocp.subject_to(phase.at_t0(x) == 1)
    ocp.minimize(phase.integral(x**2 + u**2))
    found = sections(ocp.solve(tol=1e-6).equations())
    assert found["Horizon"][0].startswith("The last phase has no end.")
    left, right = found["Transversality"][-1].split(" = ")
    assert left == "λ_x(tf)" and eval(right.replace("x(tf)", "3")) == pytest.approx(6)
