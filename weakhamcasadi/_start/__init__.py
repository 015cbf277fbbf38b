"""From a crude guess to a first solution on a coarse mesh, or to the reason that there is none."""
