"""The moves in slack form, which need no arcs: refine the mesh, and go downhill."""
