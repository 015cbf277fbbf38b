import shutil

import pytest

needs_compiler = pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc")


@pytest.fixture(autouse=True)
def _own_cache(monkeypatch, tmp_path_factory):
    """One cache for all these tests, so that each model compiles once, and not the user's."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp() / "cache"))


@pytest.fixture(params=[False, pytest.param(True, marks=needs_compiler)], ids=["python", "c"])
def jit(request):
    return request.param


@pytest.fixture(
    params=[False, pytest.param(True, marks=[needs_compiler, pytest.mark.slow])],
    ids=["python", "c"],
)
def slow_jit(request):
    """For a model of one test alone, which takes a second to compile."""
    return request.param
