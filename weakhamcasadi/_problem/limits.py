"""The largest sizes that a user may give, as in docs/limits.md.

Each is far above real use, and is checked before the memory for it is taken.
"""

from .._errors import ProblemError

# In one array: 400 MB as floats.
MOST_NUMBERS = 50_000_000
# Intervals of a hold and times of `at`. Each brings its own symbols, which take some kilobytes.
MOST_TIMES = 200_000
# Each takes some hundred bytes for each state on the way.
MOST_READINGS = 5_000_000
MOST_KNOTS = 2_000_000
# A table of symbols starts from a dense map from its values to its pieces.
MOST_SYMBOLIC_KNOTS = 5_000
MOST_SWEEP_SAMPLES = 10_000_000
MOST_WORKERS = 1024
# Of a model that is given by its sizes.
MOST_SYMBOLS = 100_000
# In one expression, which bounds its depth too. Each takes some hundred bytes in each derivative.
MOST_OPERATIONS = 5_000_000
# Operations in an expression. CasADi prints by recursion, and a far deeper one ends the process.
MOST_PRINTED = 10_000


def check_size(count: float, most: int, what: str) -> None:
    """`what` completes "The number of ..."."""
    if count > most:
        raise ProblemError(f"The number of {what} is {count:,.0f}, but the limit is {most:,}.")
