"""Imports SciPy without waking Pyomo's import hook. It must come before anything else that does.

The hook answers the first `import scipy` by importing scipy.stats, which takes as long as a small
script does in all. Pyomo still does that when it first uses SciPy itself.
"""

import sys

# This one's hook must run: it teaches Pyomo NumPy's types.
import numpy  # noqa: F401

_finders = list(sys.meta_path)
sys.meta_path[:] = [f for f in _finders if type(f).__module__ != "pyomo.common.dependencies"]
try:
    import scipy  # noqa: F401
finally:
    sys.meta_path[:] = _finders
