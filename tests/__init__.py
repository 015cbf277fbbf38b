"""Give each folder an `__init__.py` too. Shared models are in `tests.core.models`."""
