"""The advanced launcher without an atmosphere (thesis, section 11.1, third input file)."""

import advanced_launcher

import weakhamcasadi as wh

# The final mass by Radau collocation, on 60 elements of degree 6 and 100 of degree 5 in each stage.
REFERENCE = 168939.26577


def problem() -> wh.Problem:
    return advanced_launcher.problem(start=[1.52345e6, 400, 160, 1.4], air=False)


if __name__ == "__main__":
    sol = problem().solve(tol=1e-9)
    print(sol, f"reference {REFERENCE:.12g}", sep="\n")
    sol.plot().savefig("launcher_in_vacuum.png")
