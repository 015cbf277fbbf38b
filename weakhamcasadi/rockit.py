"""A method for rockit: `ocp.method(WeakHamiltonian(N=20))`. It needs the extra "rockit"."""

from ._adapters.rockit.method import WeakHamiltonian

__all__ = ["WeakHamiltonian"]
