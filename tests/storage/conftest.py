from types import SimpleNamespace

import casadi as ca
import pytest

import weakhamcasadi as wh


def bryson_denham(kind=ca.SX, names=("x", "v", "u")):
    """Its cost is 4 / (9 limit), with junctions at 3 limit and 1 - 3 limit."""
    x, v, u, limit = (kind.sym(name) for name in (*names, "limit"))
    ocp = wh.Problem()
    ocp.parameter(limit, 0.1)
    dae = {"x": ca.vertcat(x, v), "u": u, "ode": ca.vertcat(v, u)}
    main = ocp.phase(dae, t0=0, tf=1, name="main")
    effort = main.integral(u**2 / 2)
    ocp.minimize(effort)
    start = ocp.subject_to([main.at_t0(x) == 0, main.at_t0(v) == 1])
    ocp.subject_to([main.at_tf(x) == 0, main.at_tf(v) == -1])
    wall = main.subject_to(x <= limit)
    return SimpleNamespace(
        ocp=ocp, main=main, x=x, v=v, u=u, limit=limit, effort=effort, start=start, wall=wall
    )


@pytest.fixture(scope="session")
def make_wall():
    return bryson_denham


@pytest.fixture(scope="session")
def wall():
    case = bryson_denham()
    case.sol = case.ocp.solve(tol=1e-10)
    return case


@pytest.fixture(scope="session")
def stages():
    """Unit speed up to t = 1, a jump of 1, and then a unit speed that ends at t = 3, x = 4."""
    x, u, z = ca.SX.sym("x"), ca.SX.sym("u"), ca.SX.sym("z")
    ocp = wh.Problem()
    first = ocp.phase({"x": x, "u": u, "ode": u, "quad": x}, t0=0, tf=1, name="first")
    dae = {"x": x, "u": u, "z": z, "ode": z / 2, "alg": z - 2 * u}
    second = ocp.phase(dae, tf=wh.Free(2), name="second")
    ocp.link(first, second, jump=1)
    ocp.subject_to([first.at_t0(x) == 0, second.at_tf(x) == 4])
    ocp.minimize(first.integral(u**2) + second.integral(u**2) + second.tf)
    return ocp.solve(tol=1e-10)
