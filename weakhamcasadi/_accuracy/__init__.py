"""The estimates that steer the hp-refinement of arcs. The verdict is the certificate's."""
