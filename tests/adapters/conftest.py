from ..gallery.conftest import example

__all__ = ["example"]
