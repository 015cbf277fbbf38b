"""Ramsey's economy without an end: how much to consume, and how much to invest.

Output is k^α. With a risk aversion equal to α, the best consumption is a fixed share of capital.
"""

import casadi as ca
import numpy as np
from scipy.integrate import quad

import weakhamcasadi as wh

ALPHA, WEAR, DISCOUNT, CAPITAL = 0.3, 0.1, 0.05, 1.0
SHARE = (DISCOUNT + WEAR) / ALPHA - WEAR


def utility(consumption):
    return consumption ** (1 - ALPHA) / (1 - ALPHA)


def problem() -> wh.Problem:
    k, c, t = ca.SX.sym("k"), ca.SX.sym("c"), ca.SX.sym("t")
    ocp = wh.Problem()
    future = ocp.phase({"x": k, "u": c, "t": t, "ode": k**ALPHA - WEAR * k - c}, tf=np.inf)
    future.subject_to(c >= 0)
    future.set_initial(c, 0.5)
    ocp.subject_to(future.at_t0(k) == CAPITAL)
    ocp.maximize(future.integral(ca.exp(-DISCOUNT * t) * utility(c)))
    return ocp


def capital(t):
    """The closed form: k^(1 - α) obeys a linear equation."""
    rate = WEAR + SHARE
    gap = (CAPITAL ** (1 - ALPHA) - 1 / rate) * np.exp(-(1 - ALPHA) * rate * t)
    return (1 / rate + gap) ** (1 / (1 - ALPHA))


REFERENCE = quad(
    lambda t: np.exp(-DISCOUNT * t) * utility(SHARE * capital(t)), 0, np.inf, epsrel=1e-13, epsabs=0
)[0]

if __name__ == "__main__":
    sol = problem().solve(tol=1e-9)
    print(sol, f"reference {REFERENCE:.12g}", sep="\n")
    print(f"steady capital {sol.value('k', np.inf):.9f}, reference {capital(np.inf):.9f}")
    sol.plot().savefig("growth.png")
