from ..gallery.conftest import example  # noqa: F401
