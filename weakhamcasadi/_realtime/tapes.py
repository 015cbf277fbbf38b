"""A long kernel as a table of instructions that one loop plays, so that no compiler has to read it.

The boundary's kernels have a few operations for each state at each knot. They take little of a
solve's time, but as straight code they would take most of the compiler's.
"""

from collections.abc import Iterable
from typing import NamedTuple

import casadi as ca
import numpy as np

from .._arrays import Floats, Indices

# Shorter kernels compile in a few hundredths of a second.
_LONG = 400
_FORMULAS = {
    ca.OP_ADD: "A + B",
    ca.OP_SUB: "A - B",
    ca.OP_MUL: "A * B",
    ca.OP_DIV: "A / B",
    ca.OP_NEG: "-A",
    ca.OP_SQ: "A * A",
    ca.OP_TWICE: "2 * A",
    ca.OP_INV: "1 / A",
    ca.OP_LT: "A < B",
    ca.OP_LE: "A <= B",
    ca.OP_NOT: "!A",
    ca.OP_IF_ELSE_ZERO: "A ? B : 0",
    ca.OP_POW: "pow(A, B)",
    ca.OP_CONSTPOW: "pow(A, B)",
    **{getattr(ca, f"OP_{f.upper()}"): f"{f}(A, B)" for f in ("fmin", "fmax", "atan2")},
    **{
        getattr(ca, f"OP_{f.upper()}"): f"{f}(A)"
        for f in ("sqrt", "exp", "log", "sin", "cos", "tan", "atan", "tanh", "fabs")
    },
}


class KernelTape(NamedTuple):
    # (instructions, 4): the operation, and the places of its result and its two operands.
    codes: Indices
    numbers: Floats

    @classmethod
    def of(cls, function: ca.Function) -> "KernelTape | None":
        """None for a function that is short, or that needs more than the player has."""
        if function.n_instructions() < _LONG:
            return None
        codes, numbers = [], list[float]()
        for k in range(function.n_instructions()):
            operation = function.instruction_id(k)
            if operation == ca.OP_CONST:
                operands = [len(numbers)]
                numbers.append(function.instruction_constant(k))
            elif operation in _FORMULAS or operation in (ca.OP_INPUT, ca.OP_OUTPUT):
                operands = function.instruction_input(k)
            else:
                return None
            codes.append((operation, function.instruction_output(k)[-1], operands[0], operands[-1]))
        return cls(np.array(codes), np.array(numbers)) if np.isfinite(numbers).all() else None

    @staticmethod
    def player(tapes: Iterable["KernelTape"]) -> str:
        used = {operation for tape in tapes for operation in np.unique(tape.codes[:, 0]).tolist()}
        if not used:
            return ""
        formulas = {ca.OP_CONST: "numbers[c[2]]", ca.OP_INPUT: "input[c[3]]"} | {
            operation: formula.replace("A", "w[c[2]]").replace("B", "w[c[3]]")
            for operation, formula in _FORMULAS.items()
            if operation in used
        }
        cases = "".join(f"      case {k}: w[c[1]] = {f}; break;\n" for k, f in formulas.items())
        return (
            "static int play(const int *c, int count, const double *numbers, const double *input,\n"
            "                double *output, double *w) {\n"
            "  for (; count; count--, c += 4)\n"
            f"    switch (c[0]) {{\n{cases}      default: output[c[1]] = w[c[2]];\n    }}\n"
            "  return 0;\n}"
        )

    def caller(self, name: str, codes: str, numbers: str) -> str:
        """With the signature of CasADi's own C."""
        return (
            f"static int {name}(const double **arg, double **res, long long *iw, double *w, "
            f"int mem) {{\n  return play({codes}, {len(self.codes)}, {numbers}, *arg, *res, w);\n}}"
        )
