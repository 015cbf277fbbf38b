import contextlib
import io
import json
import os
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import weakhamcasadi as wh

from .test_save_and_load import VERSION_1, check_bryson_denham

with np.load(VERSION_1) as archive:
    ARRAYS = dict(archive)
CHECK = {"name": "objective gap", "value": 1e-9, "limit": 1e-8, "where": "", "advice": ""}
HEADER = json.loads(ARRAYS["header"].tobytes()) | {
    "bracket": {"low": 4.4, "high": 4.5},
    "certificate": {"checks": [CHECK], "undetermined": ["u"]},
}


def with_certificate(checks, undetermined=()):
    return with_header(HEADER | {"certificate": {"checks": checks, "undetermined": undetermined}})


def with_header(header):
    text = header if isinstance(header, str) else json.dumps(header)
    return ARRAYS | {"header": np.frombuffer(text.encode(), np.uint8)}


def test_damaged_copies_are_refused_or_unharmed(tmp_path):
    whole, random, path = VERSION_1.read_bytes(), np.random.default_rng(0), tmp_path / "copy.npz"
    for length in random.integers(len(whole), size=200):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="copy.npz cannot be loaded"):
            wh.load(path)
    refused = 0
    for trial in range(1000):
        changed = np.frombuffer(whole, np.uint8).copy()
        # Every other trial aims at the table of contents, which no checksum guards.
        places = random.integers(-400 if trial % 2 else -len(whole), 0, size=1 + trial % 5)
        changed[places] = random.integers(256, size=len(places))
        path.write_bytes(changed.tobytes())
        try:
            loaded = wh.load(path)
        except ValueError as error:
            refused += "copy.npz cannot be loaded" in str(error)
        else:
            check_bryson_denham(loaded)
    assert refused > 700


@pytest.mark.parametrize(
    ("arrays", "words"),
    [
        ({"a": np.ones(3)}, "not written by sol.save"),
        (with_header(HEADER | {"version": 2}), "version 2.*Upgrade"),
        (with_header("[" * 100_000), "not valid JSON"),
        (with_header(HEADER | {"phases": []}), "0 phases"),
        (with_header(HEADER | {"objective": "4"}), "no valid 'objective'"),
        (with_header(HEADER | {"bracket": [4, 5]}), "no valid 'bracket'"),
        (with_certificate([]), "no checks"),
        (with_certificate([CHECK | {"limit": "1"}]), "no valid 'limit'"),
        (with_certificate([CHECK], [1]), "no valid 'undetermined'"),
        (ARRAYS | {"phase0.edges": np.array([None, 1])}, "'phase0.edges' is not of"),
        (ARRAYS | {"phase0.edges": ARRAYS["phase0.edges"][::-1]}, "not in order"),
        (ARRAYS | {"phase0.sizes": np.ones(2)}, "do not fit together"),
    ],
)
def test_a_wrong_archive_is_refused_with_the_cause(tmp_path, arrays, words):
    np.savez(tmp_path / "wrong.npz", **arrays)
    with pytest.raises(ValueError, match=words):
        wh.load(tmp_path / "wrong.npz")


@pytest.mark.parametrize(("content", "words"), [(b"", "empty"), (b"t,x\n", "not written by")])
def test_a_foreign_file_is_refused(tmp_path, content, words):
    (tmp_path / "foreign").write_bytes(content)
    with pytest.raises(ValueError, match=words):
        wh.load(tmp_path / "foreign")


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_not_waited_for(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(ValueError, match="no ordinary file"):
        wh.load(tmp_path / "pipe")


def test_no_array_is_larger_than_the_file(tmp_path):
    path, claim = tmp_path / "large.npz", io.BytesIO()
    np.savez_compressed(path, **ARRAYS)
    with pytest.raises(ValueError, match="compressed"):
        wh.load(path)
    description = {"descr": "|u1", "fortran_order": False, "shape": (2**50,)}
    np.lib.format.write_array_header_1_0(claim, description)
    with zipfile.ZipFile(path, "w") as file:
        file.writestr("header.npy", claim.getvalue())
    with pytest.raises(ValueError, match="does not fill its shape"):
        wh.load(path)


def test_what_a_later_release_adds_is_passed_over(tmp_path):
    np.savez(tmp_path / "more.npz", **with_header(HEADER | {"note": 1}), more=np.ones(2))
    check_bryson_denham(wh.load(tmp_path / "more.npz"))


@pytest.mark.parametrize("figure", ["value", "limit"])
def test_a_check_without_its_figure_does_not_hold(tmp_path, figure):
    np.savez(tmp_path / "null.npz", **with_certificate([CHECK, CHECK | {figure: None}]))
    assert [check.holds for check in wh.load(tmp_path / "null.npz").certificate] == [True, False]


def entries(value):
    """Each list or dict inside the header, with each of its keys."""
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield value, key
            yield from entries(value[key])


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    st.integers(0, len(list(entries(HEADER))) - 1),
    st.sampled_from([None, True, -1, 10**400, 1e308, np.nan, "", "$\\", [], [[]], {}]),
)
def test_any_header_gives_a_solution_or_a_value_error(tmp_path_factory, place, value):
    header, path = json.loads(json.dumps(HEADER)), tmp_path_factory.getbasetemp() / "header.npz"
    holder, key = list(entries(header))[place]
    holder[key] = value
    np.savez(path, **with_header(header))
    with contextlib.suppress(ValueError):
        loaded = wh.load(path)
        assert np.isfinite(loaded.junctions).all() and str(loaded.certificate)
        assert np.isfinite(loaded.value("x", loaded.grid())).all()
