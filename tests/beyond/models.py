import casadi as ca

import weakhamcasadi as wh

x, v, u, w, t, p = (ca.SX.sym(name) for name in "xvuwtp")
INTEGRATOR = {"x": x, "u": u, "t": t, "ode": u}
CART = {"x": ca.vertcat(x, v), "u": u, "t": t, "ode": ca.vertcat(v, u)}


def from_start(dae, start, tf):
    ocp = wh.Problem()
    main = ocp.phase(dae, tf=tf, name="main")
    ocp.subject_to(main.at_t0(dae["x"]) == start)
    return ocp, main
