"""The solver plugin: translates a model, calls the core and loads the answer."""
