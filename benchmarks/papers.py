"""Our value for each figure that the papers print: the first four columns of docs/papers.md."""

import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import casadi as ca
import numpy as np

import weakhamcasadi as wh

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
import advanced_launcher  # noqa: E402
import brachistochrone_ramp as ramp  # noqa: E402
import growing_gain  # noqa: E402
import launcher  # noqa: E402
import particle_fixed_time  # noqa: E402
import particle_free_time  # noqa: E402
import saturating_gain  # noqa: E402
import split_friction_braking  # noqa: E402
import third_order_touch  # noqa: E402
import three_phase_flight  # noqa: E402
import uncontrolled_marching as marching  # noqa: E402

# The place in the paper, the quantity, the figure as printed, and ours.
Rows = Iterator[tuple[str, str, str, str]]


def listed(values: Iterable[float], form: str) -> str:
    return ", ".join(format(float(value), form) for value in values).replace("-", "−")


def ladder(ocp: wh.Problem, counts: Iterable[int]) -> list[wh.Solution]:
    return [ocp.solve(elements=count, points=1) for count in counts]


def slope(ocp: wh.Problem, error: Callable[[wh.Solution], float], coarsest: int = 8) -> str:
    counts = [coarsest * 2**k for k in range(4)]
    errors = [abs(error(sol)) for sol in ladder(ocp, counts)]
    return listed(np.polyfit(np.log(counts), np.log(errors), 1)[:1], ".2f")


def chapter_2() -> Rows:
    def start(sol: wh.Solution) -> float:
        return np.degrees(sol.value("angle", 0))

    ocp, exact = particle_fixed_time.problem(), particle_fixed_time.REFERENCE
    yield "§2.3", "u(0), degrees", "75", f"{start(ocp.solve(tol=1e-12)):.4f}"
    yield "Fig. 2.9", "Slope of J's error", "about −2", slope(ocp, lambda s: s.objective - exact)

    ocp, exact = particle_free_time.problem(), particle_free_time.REFERENCE
    sols = [*ladder(ocp, (2, 4, 8, 16, 32)), ocp.solve(tol=1e-12)]
    printed = "72.586, 74.736, 75.027, 74.969, 74.950, 74.944"
    yield "Table 2.1", "u(0); N = 2 to 32, exact", printed, listed(map(start, sols), ".3f")
    printed = "1.8819, 1.8531, 1.8413, 1.8380, 1.8372, 1.8369"
    yield "Table 2.1", "aT/U", printed, listed((sol.objective for sol in sols), ".4f")
    yield "Fig. 2.16", "Slope of T's error", "about −2", slope(ocp, lambda s: s.objective - exact)


def chapters_5_and_6() -> Rows:
    sol = launcher.problem().solve()
    most = np.degrees(sol.value("alpha", sol.grid()).max())
    yield "§5.2", "Largest α, degrees", "over 30", f"{most:.1f}"

    ocp = saturating_gain.problem()
    sols = [*ladder(ocp, (1, 2, 4, 8, 16, 32)), ocp.solve(tol=1e-12)]
    printed = "−4.0632, −0.82795, −0.44065, −0.43360, −0.43928, −0.43588, −0.43590"
    ours = listed((sol.value("x", 10) for sol in sols), ".6f")
    yield "Table 6.1", "x(T); N = 1 to 32, exact", printed, ours
    yield "Eq. 6.3-4", "Junctions", "2, 11/3, 8", listed(sols[-1].junctions, ".4f")


def ramp_as_printed() -> wh.Problem:
    """With the speed as sqrt(2 g y) (eq. 7.2-1), which has no derivative at the start."""
    x, y, angle = (ca.SX.sym(name) for name in ("x", "y", "angle"))
    ode = ca.sqrt(2 * ramp.GRAVITY * y) * ca.vertcat(ca.cos(angle), ca.sin(angle))
    ocp = wh.Problem()
    slide = ocp.phase({"x": ca.vertcat(x, y), "u": angle, "ode": ode}, tf=wh.Free(0.6))
    ocp.subject_to([slide.at_t0(x) == 0, slide.at_t0(y) == 0, slide.at_tf(x) == ramp.LENGTH])
    slide.subject_to(y <= ramp.SLOPE * x + ramp.OFFSET)
    ocp.minimize(slide.tf)
    slide.set_initial(y, [0.01, 0.5])
    slide.set_initial(angle, [1.5, 0])
    return ocp


def chapters_7_and_8() -> Rows:
    forms = {"Slope of T's error": ramp_as_printed(), "The same, speed a state": ramp.problem()}
    for quantity, ocp in forms.items():
        ours = slope(ocp, lambda s: s.objective - ramp.REFERENCE, 16)
        yield "Fig. 7.3", quantity, "about −1", ours

    sol = advanced_launcher.problem().solve()
    t = np.linspace(0, sol.grid()[-1], 4000)
    q = sol.value(advanced_launcher.Q, t)
    load = q * sol.value("alpha", t)
    ours = listed([load.max(), load.min(), q.max()], ".0f")
    yield "§8.3", "Most αq, least αq, most q", "2925, over −2925, under 40698", ours


def chapters_9_and_10() -> Rows:
    ours = listed((24 * marching.truncation_constant(name) for name in marching.ONE_STEP), ".2f")
    yield "Table 9.2", "One step's error, in Δt³/24", "2, 4, 7, 1", ours

    counts = np.array([2, 4, 8])
    finals = np.array(
        [sol.value("x", 1) for sol in ladder(growing_gain.problem(), counts.tolist())]
    )
    printed = listed(4 / (4 / 3 - 1 / (12 * counts**2)), ".7f")
    yield "Eq. 9.2-16", "x(1); N = 2, 4, 8", printed, listed(finals, ".7f")
    printed = listed(3 + 3 / (16 * counts**2) - 9 / (96 * counts**3), ".7f")
    yield "Eq. 9.2-17", "The same, by its series", printed, listed(finals, ".7f")

    [root] = wh.find_root(lambda x: x - np.cos(x), lambda x: [1 + np.sin(x)], [0])
    yield "§10.2", "The root of x = cos x", "0.7390654", f"{root:.7f}"


def chapter_11() -> Rows:
    sols, states = ladder(third_order_touch.as_two_phases(), (2, 4, 8)), third_order_touch.STATES
    costates = np.transpose([sol.costate(states, 0) for sol in sols])
    second = [sol.costate("v", 0.5 / count) for sol, count in zip(sols, (2, 4, 8), strict=True)]
    table = {
        "λ₁(0); N = 2, 4, 8 a side": ("2048.0, 909.35, 799.17", costates[0]),
        "λ₂ at the second node": ("153.60, 216.56, 247.39", second),
        "λ₃(0)": ("76.800, 51.445, 48.774", costates[2]),
        "H(0)": ("430.08, 246.51, 204.38", [sol.hamiltonian(0) for sol in sols]),
    }
    for quantity, (printed, ours) in table.items():
        yield "§11.2", quantity, printed, listed(ours, "#.5g")
    ours = listed(sols[1].value(states, 0.25), "#.5g")
    yield "§11.2", "x(1/4); N = 4", "0.22506, 0.63780, −3.2057", ours


def report_of_1993() -> Rows:
    states, rates, start, _ = marching.FIVE_ELEMENTS["spring"]
    dae, printed = {"x": states, "ode": rates}, "0.543087528, −0.839676091"
    for points, quantity in ((5, "Spring at t = 1"), (1, "The same, by 5 elements of 1 point")):
        sol = wh.solve_initial_value(dae, start, tf=1, elements=5, points=points)
        yield "Eq. 17", quantity, printed, listed(sol.value(states, 1), ".9f")
    for place, name, printed in (("20", "x' = x²/2", "2.0"), ("22", "x' = exp x", "−ln(e − 1)")):
        state, rate, start, _ = marching.FIVE_ELEMENTS[name]
        sol = wh.solve_initial_value({"x": state, "ode": rate}, start, tf=1, elements=5, points=4)
        yield f"Eq. {place}", f"x(1) for {name}", printed, listed([sol.value(state, 1)], ".10f")


def paper_of_2001() -> Rows:
    """The paper's final meshes, spread evenly, and its norm: the integral of the scaled error."""
    meshes = [39, 35, 41, 40, 46, 49, 41], [11, 8, 8, 9, 12, 12, 12], [13, 13, 13, 14, 16, 14, 13]
    ocp, states = three_phase_flight.problem(), three_phase_flight.STATES
    exact, t = ocp.solve(), np.linspace(0, 25, 501)
    weights = np.array([[0.0017, 0.002, 0.003, 0.04, 23, 13, 20]]).T

    def size(of_states: np.ndarray, of_costates: np.ndarray) -> float:
        scaled = np.vstack([weights * of_states, of_costates / weights])
        return np.linalg.norm(scaled, axis=0).sum()

    ratios = []
    for mesh in zip(*meshes, strict=True):
        sol = ocp.solve(elements=list(mesh), points=1, guess=exact)
        true = size(
            exact.value(states, t) - sol.value(states, t),
            exact.costate(states, t) - sol.costate(states, t),
        )
        ratios.append(size(sol.error(states, t), sol.costate_error(states, t)) / true)
    printed = "4.8, 5.6, 3.6, 5.9, 3.7, 4.3, 4.5"
    yield "Table 2", "Estimate over error", printed, listed(ratios, ".2f")


def paper_of_2008() -> Rows:
    rate = slope(split_friction_braking.problem(), lambda s: s.error_estimate, 64)
    yield "Fig. 3", "Order of the error estimate", "2.03", rate.lstrip("−")


PAPERS = {
    "Bless": (chapter_2, chapters_5_and_6, chapters_7_and_8, chapters_9_and_10, chapter_11),
    "Hodges": (report_of_1993,),
    "Estep": (paper_of_2001,),
    "Kraft": (paper_of_2008,),
}


def lines() -> Iterator[str]:
    for author, parts in PAPERS.items():
        for place, *cells in (row for part in parts for row in part()):
            yield f"| {author}, {place} | {' | '.join(cells)} |"


if __name__ == "__main__":
    print("| Where | Quantity | Printed | Ours |\n| --- | --- | --- | --- |")
    for line in lines():
        print(line, flush=True)
