import os
import pickle
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import weakhamcasadi as wh

VERSION_1 = Path(__file__).parent / "data" / "version_1.npz"


@pytest.fixture
def reloaded(tmp_path):
    def reload(sol):
        sol.save(tmp_path / "sol.npz")
        return wh.load(tmp_path / "sol.npz")

    return reload


def check_bryson_denham(sol):
    t = np.linspace(0, 0.29, 30)
    assert (sol.status, sol.value("limit")) == ("optimal", 0.1)
    assert_allclose(sol.objective, 40 / 9, rtol=1e-10)
    assert_allclose(sol.junctions, [0.3, 0.7], rtol=1e-8)
    assert_allclose(sol.value("x", t), 0.1 * (1 - (1 - t / 0.3) ** 3), atol=1e-10)
    assert_allclose(sol.value("u", t), -20 / 3 * (1 - t / 0.3), atol=1e-8)
    assert_allclose(sol.hamiltonian(t), 0, atol=1e-8)
    sides = [sol.costate("x", sol.junctions, side=side) for side in ("left", "right")]
    assert_allclose(sides, 200 / 9 * np.array([[1, 0], [0, -1]]), atol=1e-7)


def test_a_solution_comes_back(wall, reloaded):
    loaded = reloaded(wall.sol)
    check_bryson_denham(loaded)
    check_bryson_denham(reloaded(pickle.loads(pickle.dumps(loaded))))
    assert (loaded.objective, loaded.error_estimate, loaded.message) == (
        wall.sol.objective,
        wall.sol.error_estimate,
        wall.sol.message,
    )
    assert list(map(str, loaded.arcs)) == list(map(str, wall.sol.arcs))
    assert np.isin(loaded.junctions, loaded.grid()).all()


def test_a_file_of_version_1_opens_and_starts_a_solve(make_wall):
    loaded = wh.load(VERSION_1)
    check_bryson_denham(loaded)
    assert loaded.certificate is None and loaded.bracket is None
    assert [arc.kind for arc in loaded.arcs] == ["free", "state", "free"]
    assert_allclose(make_wall(ca.MX).ocp.solve(guess=loaded).objective, 40 / 9, rtol=1e-8)


def test_a_file_without_a_certificate_is_saved_again_without_one(reloaded):
    again = reloaded(wh.load(VERSION_1))
    assert again.certificate is None and again.bracket is None


def test_the_certificate_and_the_bracket_come_back(wall, reloaded):
    loaded = reloaded(reloaded(wall.sol))
    assert isinstance(loaded.certificate, wh.Certificate) and loaded.certificate.holds
    assert (loaded.certificate, loaded.bracket) == (wall.sol.certificate, wall.sol.bracket)
    assert_allclose(loaded.bracket, 40 / 9, rtol=1e-10)


def test_a_fixed_mesh_is_saved_with_the_checks_that_fail(make_wall, reloaded):
    sol = make_wall().ocp.solve(elements=8, points=3)
    loaded = reloaded(sol)
    assert loaded.certificate == sol.certificate and not loaded.certificate.holds
    assert all(check.advice for check in loaded.certificate if not check.holds)
    assert loaded.bracket[0] < 40 / 9 < loaded.bracket[1] < 4.5


def test_a_saved_certificate_names_what_is_not_unique(reloaded):
    x, u, ocp = ca.SX.sym("x"), ca.SX.sym("push"), wh.Problem()
    main = ocp.phase({"x": x, "u": u, "ode": u}, tf=3)
    main.subject_to(wh.bounded(0, u, 1))
    ocp.subject_to([main.at_t0(x) == 0, main.at_tf(x) == 2])
    ocp.minimize(main.integral(u))
    assert "push" in reloaded(ocp.solve()).certificate.undetermined


def test_symbols_and_phases_stand_for_their_names(wall, reloaded):
    loaded, both = reloaded(wall.sol), ca.vertcat(wall.v, wall.x)
    assert_allclose(loaded.value(both, [0, 0.5], phase=wall.main), [[1, 0], [0, 0.1]], atol=1e-9)
    assert loaded.value(ca.MX.sym("x"), 0.5).shape == loaded.value(wall.main.tf).shape == ()


def test_phases_jumps_and_absent_names(stages, reloaded):
    loaded = reloaded(stages)
    assert_allclose(loaded.value("second.tf"), 3)
    assert_allclose([loaded.value("x", 1, side=side) for side in ("left", "right")], [1, 2])
    assert_allclose(loaded.value("x", 1, phase="first"), 1)
    assert_allclose(loaded.value("z", [0.5, 2]), [np.nan, 2])
    assert_allclose(loaded.value("first.quad", 0.5), 0.125)
    assert_allclose(loaded.grid("second")[[0, -1]], [1, 3])


@pytest.mark.parametrize(
    ("read", "words"),
    [
        (lambda sol: sol.value("y", 1), "no 'y' to read. It has .*'x'"),
        (lambda sol: sol.value("x"), "give the times"),
        (lambda sol: sol.value("x", 4), "outside the horizon"),
        (lambda sol: sol.value("x", 1, phase="third"), "not a phase"),
        (lambda sol: sol.costate("u", 1), r"no 'u' to read. It has \['x'\]"),
        (lambda sol: sol.value(2 * ca.SX.sym("x"), 1), "must be made of symbols"),
    ],
)
def test_wrong_questions_are_named(stages, reloaded, read, words):
    with pytest.raises(ValueError, match=words):
        read(reloaded(stages))


def test_a_control_that_is_no_polynomial_keeps_its_digits_and_bounds(reloaded):
    x, u, t = ca.SX.sym("x", 2), ca.SX.sym("u"), ca.SX.sym("t")
    ocp = wh.Problem()
    main = ocp.phase({"x": x, "u": u, "t": t, "ode": ca.vertcat(u, 1)}, tf=0.9)
    main.subject_to(u <= 0.5)
    ocp.subject_to(main.at_t0(x) == 0)
    ocp.maximize(-main.integral((u - ca.sin(9 * t)) ** 2))
    loaded, times = reloaded(ocp.solve(elements=6, points=3)), np.linspace(0, 0.9, 1001)
    assert_allclose(loaded.value("u", times), np.minimum(np.sin(9 * times), 0.5), atol=1e-8)
    assert loaded.value("x", times).shape == (2, 1001)
    assert loaded.value("u", 0.2) == pytest.approx(0.5, abs=1e-15)


def test_the_plot_shows_every_curve_and_parts_it_at_a_jump(wall, reloaded):
    figure = reloaded(wall.sol).plot()
    assert [a.get_ylabel() for a in figure.axes] == [a.get_ylabel() for a in wall.sol.plot().axes]
    costate = figure.axes[2].lines[0].get_ydata()
    assert np.isnan(costate).sum() == 2
    assert_allclose(costate[[0, -1]], [200 / 9, -200 / 9])


def test_a_failed_solve_can_be_saved(make_wall, reloaded):
    with pytest.raises(wh.SolveError) as caught:
        make_wall().ocp.solve(elements=8, max_iter=1)
    loaded = reloaded(caught.value.last)
    assert (loaded.status, loaded.certificate) == ("unconverged", None)
    assert loaded.bracket == (-np.inf, np.inf)


def test_a_loaded_guess_chooses_between_two_optima(reloaded):
    def wells(side, tf):
        x, u, ocp = ca.SX.sym("x"), ca.SX.sym("u"), wh.Problem()
        main = ocp.phase({"x": x, "u": u, "ode": u}, tf=tf)
        ocp.subject_to(main.at_t0(x) == 0)
        ocp.minimize(main.integral(u**2 / 2) + main.at_tf((x**2 - 1) ** 2))
        main.set_initial(x, [0, side])
        return ocp

    sol = wells(1, tf=5).solve(guess=reloaded(wells(-1, tf=2).solve()))
    assert_allclose(sol.value("x", 5), -np.sqrt(1 - 1 / 20), rtol=1e-6)


def test_a_failed_write_leaves_the_old_file_and_no_litter(wall, stages, tmp_path, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    path = tmp_path / "sol.npz"
    wall.sol.save(path)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        stages.save(path)
    assert list(tmp_path.iterdir()) == [path]
    check_bryson_denham(wh.load(path))


def test_saving_keeps_the_name_the_link_and_the_permissions(wall, tmp_path):
    path, link = tmp_path / "résultat 1", tmp_path / "latest"
    path.touch(mode=0o600)
    link.symlink_to(path)
    wall.sol.save(str(link))
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600
    check_bryson_denham(wh.load(path))


def test_wrong_places_are_named(wall, tmp_path):
    with pytest.raises(FileNotFoundError, match="no such folder"):
        wall.sol.save(tmp_path / "absent" / "sol.npz")
    with pytest.raises(OSError, match="no ordinary file"):
        wall.sol.save(tmp_path)
    with pytest.raises(ValueError, match="use export"):
        wall.sol.save(tmp_path / "sol.csv")
    with pytest.raises(FileNotFoundError):
        wh.load(tmp_path / "absent.npz")
