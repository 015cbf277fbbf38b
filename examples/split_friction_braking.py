"""Steer both axles to hold a car straight as it brakes on split friction.

From Kraft and Larsson (2008), section 5 and appendix. They omit the horizon; ours is 2 s.
"""

import casadi as ca

import weakhamcasadi as wh

MASS, INERTIA, TRACK, SPEED = 1650, 3500, 1.56, 20
FRONT_ARM, REAR_ARM, FRONT_STIFFNESS, REAR_STIFFNESS = 1.2, 1.555, 20e3, 40e3
RIGHT_BRAKE, LEFT_BRAKE = -MASS * 9.82 * 0.35, -MASS * 9.82 * 0.75

# From the Riccati equation, stepped with the exponential of the Hamiltonian matrix.
REFERENCE = 0.23401610841350903


def problem() -> wh.Problem:
    vx, vy, r, psi, X, Y = (ca.SX.sym(name) for name in ("vx", "vy", "r", "psi", "X", "Y"))
    front, rear, brake = ca.SX.sym("front"), ca.SX.sym("rear"), RIGHT_BRAKE + LEFT_BRAKE
    front_force = FRONT_STIFFNESS * (front - (vy + FRONT_ARM * r) / SPEED)
    rear_force = REAR_STIFFNESS * (rear - (vy - REAR_ARM * r) / SPEED)
    sway = (front_force + rear_force - brake * rear) / MASS
    yaw = (FRONT_ARM * front_force - REAR_ARM * rear_force) / INERTIA
    # The paper divides the brakes' moment by the mass, and we follow it.
    pull = (LEFT_BRAKE - RIGHT_BRAKE) * TRACK / MASS
    states = ca.vertcat(vx, vy, r, psi, X, Y)
    ode = ca.vertcat(brake / MASS, sway, yaw + pull, r, vx, vy)

    ocp = wh.Problem()
    stop = ocp.phase({"x": states, "u": ca.vertcat(front, rear), "ode": ode}, t0=0, tf=2)
    ocp.subject_to(stop.at_t0(states) == ca.DM([25, 0, 0, 0, 0, 0]))
    ocp.minimize(stop.integral(ca.sumsqr(ca.vertcat(Y, r, vy, front, rear)) / 2))
    return ocp


if __name__ == "__main__":
    sol = problem().solve(tol=1e-9)
    print(sol, f"reference {REFERENCE:.12g}", sep="\n")
    sol.plot().savefig("split_friction_braking.png")
