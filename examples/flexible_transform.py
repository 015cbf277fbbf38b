"""Time responses from transfer functions, by the inverse Laplace transform of thesis section 2.2.

Over a window T, the transform is sampled at s = a + (2k + 1) πj / T, and the response at the
middles of 2N equal steps, so that one FFT leads from either to the other.
"""

from collections.abc import Callable

import numpy as np

# What happens after the window comes back into it, times exp(-aT). The thesis takes aT = 2π, which
# leaves 0.2%. More damping magnifies errors late in the window, so only its first quarter is kept.
DAMPING, WINDOWS = 24.0, 4


def response(
    transfer: Callable, control: Callable, duration: float, steps: int = 2**14
) -> tuple[np.ndarray, np.ndarray]:
    """The times, and each output of `transfer(s)` there, from rest under `control(t)`."""
    count, window = WINDOWS * steps, WINDOWS * duration
    times = (np.arange(count) + 0.5) * window / count
    lowest = (DAMPING + 1j * np.pi) / window
    s = lowest + 2j * np.pi / window * np.arange(count // 2)
    inputs = np.zeros(count)
    inputs[:steps] = control(times[:steps])
    transformed = np.fft.fft(inputs * np.exp(-lowest * times))[: count // 2]
    # The negative frequencies add the complex conjugate.
    outputs = 2 * (np.fft.ifft(transfer(s) * transformed, count) * np.exp(lowest * times)).real
    return times[:steps], outputs[..., :steps]
