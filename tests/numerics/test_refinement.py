"""The loop, on the trapezoid rule for the integral of t² over [0, 1], with the error 1 / (6 n²)."""

import numpy as np
import pytest

from weakhamcasadi._numerics.refinement import refine_to_tolerance


class Doubling:
    def __init__(self, most):
        self.most, self.starts = most, []

    def solve(self, count, coarser):
        self.starts.append(coarser and coarser[0])
        return count, np.trapezoid(np.linspace(0, 1, count + 1) ** 2, dx=1 / count)

    def error(self, found):
        return found[1] - 1 / 3

    def refine(self, found, error):
        return 2 * found[0] if found[0] < self.most else None


@pytest.mark.parametrize(("most", "passes", "count"), [(99, None, 16), (8, None, 8), (99, 3, 4)])
def test_it_stops_at_the_tolerance_or_at_a_limit(most, passes, count):
    method = Doubling(most)
    found, error = refine_to_tolerance(method, 1, 1e-3, passes)
    assert found[0] == count and error == pytest.approx(1 / (6 * count**2))
    assert method.starts == [None, 1, 2, 4, 8][: count.bit_length()]
