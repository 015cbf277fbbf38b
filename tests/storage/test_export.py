import csv

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import loadmat

import weakhamcasadi as wh

ODD_NAMES = ["=1+1", "@A1", "-2", 'θ;"a",\n=b', r"$\frac$", "time"]


@pytest.fixture(scope="module")
def oddly_named():
    x, u = ca.vcat([ca.SX.sym(name) for name in ODD_NAMES]), ca.SX.sym("+u")
    ocp = wh.Problem()
    main = ocp.phase({"x": x, "u": u, "ode": u + 0 * x}, tf=1, name="=main")
    ocp.subject_to(main.at_t0(x) == 0)
    ocp.minimize(main.integral((u - 1) ** 2))
    return ocp.solve(elements=2)


def columns(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        rows = list(csv.reader(file, quoting=csv.QUOTE_NONNUMERIC))
    return {name: cells for name, *cells in zip(*rows, strict=True)}


def test_csv_has_both_sides_of_a_jump(wall, tmp_path):
    wall.sol.export(tmp_path / "sol.csv")
    table = columns(tmp_path / "sol.csv")
    assert list(table) == ["time", "phase", "x", "v", "u", "costate(x)", "costate(v)", "H"]
    at_entry = np.array(table["time"]) == wall.sol.junctions[0]
    assert_allclose(np.array(table["costate(x)"])[at_entry], [200 / 9, 0], atol=1e-7)


def test_csv_at_given_times_leaves_blank_what_a_phase_lacks(stages, tmp_path):
    stages.export(tmp_path / "sol.CSV", t=[0.5, 1, 2])
    table = columns(tmp_path / "sol.CSV")
    assert table["phase"] == ["first", "first", "second", "second"]
    assert_allclose(table["x"], [0.5, 1, 2, 3])
    assert table["z"] == ["", "", pytest.approx(2), pytest.approx(2)]


def test_mat_holds_the_same_table(stages, tmp_path):
    stages.export(tmp_path / "sol.mat", t=[0.5, 2])
    mat = loadmat(tmp_path / "sol.mat", squeeze_me=True)
    table = dict(zip(zip(mat["kinds"], mat["names"], strict=True), mat["values"].T, strict=True))
    assert_allclose([table["state", "x"], table["costate", "x"]], [[0.5, 3], [-2, -2]])
    assert (mat["status"], mat["phase"].tolist()) == ("optimal", [1, 2])
    assert_allclose(mat["constants"][mat["constant_names"] == "second.tf"], 3)


def test_names_stay_text(oddly_named, tmp_path):
    oddly_named.export(tmp_path / "sol.csv")
    table = columns(tmp_path / "sol.csv")
    assert list(table)[2:9] == [
        "'=1+1",
        "'@A1",
        "'-2",
        ODD_NAMES[3],
        r"'$\frac$",
        "time (2)",
        "'+u",
    ]
    assert set(table["phase"]) == {"'=main"}
    oddly_named.export(tmp_path / "sol.mat")
    assert loadmat(tmp_path / "sol.mat", squeeze_me=True)["names"][:6].tolist() == ODD_NAMES


def test_names_stay_text_in_plot_labels(oddly_named, tmp_path):
    oddly_named.save(tmp_path / "sol.npz")
    figure = wh.load(tmp_path / "sol.npz").plot()
    figure.draw_without_rendering()
    assert figure.axes[4].get_ylabel().replace(r"\$", "$") == ODD_NAMES[4]


def test_another_suffix_or_a_time_outside_is_refused(stages, tmp_path):
    with pytest.raises(ValueError, match=r"\.csv or \.mat"):
        stages.export(tmp_path / "sol.xlsx")
    with pytest.raises(ValueError, match="outside the horizon"):
        stages.export(tmp_path / "sol.csv", t=[0, 5])
    assert not list(tmp_path.iterdir())
