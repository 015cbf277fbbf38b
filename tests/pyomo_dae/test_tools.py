"""The tools on top of Pyomo.dae, with only a transformation's or a solver's name changed."""

import math
import runpy
from pathlib import Path

import numpy as np
import pytest

from .models import (
    RADAU,
    STEP,
    both_schemes,
    both_solvers,
    dae,
    lag,
    pyo,
    regulator,
    solve_by,
    transform,
)

TIMES = (0.5, 1, 1.5, 2)


def decay(scheme, rate=1.0):
    """x = x(0) exp(-k t)."""
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(initialize=[0, *TIMES])
    m.x, m.k = pyo.Var(m.t, initialize=1), pyo.Var(initialize=rate)
    m.dx = dae.DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.k * m.x[t])
    m.x[0].fix(1)
    m.k.fix()
    return transform(m, nfe=4, ncp=4, scheme=scheme)


class Experiment:
    """Measurements of exp(-0.7 t), labelled as parmest and doe ask."""

    def __init__(self, scheme, key):
        self.scheme, self.key = scheme, key

    def get_labeled_model(self):
        m = decay(self.scheme)
        m.x[0].bounds = 0.5, 3
        labels = {
            "experiment_outputs": [(m.x[t], math.exp(-0.7 * t)) for t in TIMES],
            "measurement_error": [(m.x[t], 0.1) for t in TIMES],
            "experiment_inputs": [(m.x[0], None)],
            "unknown_parameters": [(m.k, self.key(m.k))],
        }
        for name, entries in labels.items():
            m.add_component(name, pyo.Suffix(direction=pyo.Suffix.LOCAL))
            m.component(name).update(entries)
        return m


@both_solvers
def test_consistent_initial_conditions(solver):
    from pyomo.dae.initialization import solve_consistent_initial_conditions

    m = transform(lag(), scheme=RADAU)
    m.u.fix(3)
    solve_consistent_initial_conditions(m, m.t, pyo.SolverFactory(solver))
    assert m.dx[0].value == pytest.approx(3)
    assert solve_by(solver, m).x[2].value == pytest.approx(3 * STEP)


@both_schemes
@both_solvers
def test_mpc_holds_an_input_between_its_samples(scheme, solver):
    """Two held inputs take x through 1 and then 0, which the objective asks for."""
    mpc = pytest.importorskip("pyomo.contrib.mpc")
    m = transform(lag(bounds=(-5, 5)), nfe=8, scheme=scheme)
    interface = mpc.DynamicModelInterface(m, m.t)
    m.inputs, m.held = interface.get_piecewise_constant_constraints([m.u], [0, 1, 2])
    m.obj = pyo.Objective(expr=(m.x[1] - 1) ** 2 + m.x[2] ** 2)
    m.u[0].fix(0)
    solve_by(solver, m)
    assert m.u[1].value == pytest.approx(math.e / (math.e - 1), rel=1e-5)
    assert m.u[2].value == pytest.approx(-1 / (math.e - 1), rel=1e-5)


@pytest.mark.slow
def test_the_gallerys_controller_reaches_its_set_point(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    script = Path(__file__).parents[2] / "examples" / "pyomo_mpc.py"
    names = runpy.run_path(str(script), run_name="__main__")
    plant, record = names["plant"], names["record"]
    assert record.get_data_from_key(plant.lower[:])[-1] == pytest.approx(names["TARGET"], rel=1e-3)
    assert record.get_data_from_key(plant.pump[:])[-1] == pytest.approx(
        names["REFERENCE"], rel=1e-2
    )
    assert max(record.get_data_from_key(plant.upper[:])) <= names["BRIM"] + 1e-4


@both_schemes
@both_solvers
def test_parmest_finds_the_rate(scheme, solver, monkeypatch):
    monkeypatch.setitem(pyo.SolverFactory._cls, "ipopt", pyo.SolverFactory.get_class(solver))
    pytest.importorskip("pandas")
    parmest = pytest.importorskip("pyomo.contrib.parmest.parmest")
    estimator = parmest.Estimator([Experiment(scheme, pyo.ComponentUID)] * 2, obj_function="SSE")
    assert estimator.theta_est()[1]["k"] == pytest.approx(0.7, rel=1e-5)


@both_schemes
@both_solvers
def test_doe_finds_the_information_and_the_best_start(scheme, solver):
    """∂x/∂k = -t x, so the information grows with the square of x(0)."""
    pytest.importorskip("pandas")
    doe = pytest.importorskip("pyomo.contrib.doe")
    design = doe.DesignOfExperiments(
        Experiment(scheme, pyo.value),
        objective_option="determinant",
        solver=pyo.SolverFactory(solver),
    )
    exact = sum((t * math.exp(-t) / 0.1) ** 2 for t in TIMES)
    assert design.compute_FIM()[0, 0] == pytest.approx(exact, rel=1e-4)
    design.run_doe()
    assert design.results["Experiment Design"] == pytest.approx([3], rel=1e-5)
    assert design.results["FIM"][0][0] == pytest.approx(9 * exact, rel=1e-4)


@pytest.mark.skipif(
    not pyo.SolverFactory("ipopt_sens").available(exception_flag=False), reason="no ipopt_sens"
)
@both_schemes
def test_the_sensitivity_toolbox_predicts_a_linear_change(scheme, monkeypatch, tmp_path):
    from pyomo.contrib.sensitivity_toolbox.sens import sensitivity_calculation

    monkeypatch.chdir(tmp_path)
    m = transform(regulator(), scheme=scheme)
    m.moved = pyo.Param(initialize=1.5)
    found = sensitivity_calculation("sipopt", m, [m.start], [m.moved])
    assert found.sens_sol_state_1[found.x[2]] == pytest.approx(1.5 / math.cosh(2), rel=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The model is stiff")  # in the hydroxide, which stays at zero
@both_schemes
@both_solvers
def test_a_dynamic_idaes_reactor(scheme, solver):
    """Nothing reacts without hydroxide, so the ester washes in at the rate flow / volume."""
    core = pytest.importorskip("idaes.core")
    from idaes.core.util.initialization import initialize_by_time_element
    from idaes.models.properties.examples import saponification_reactions, saponification_thermo
    from idaes.models.unit_models import CSTR

    m = pyo.ConcreteModel()
    m.fs = fs = core.FlowsheetBlock(dynamic=True, time_set=[0, 2], time_units=pyo.units.s)
    fs.fluid = saponification_thermo.SaponificationParameterBlock()
    fs.kinetics = saponification_reactions.SaponificationReactionParameterBlock(
        property_package=fs.fluid
    )
    fs.tank = tank = CSTR(property_package=fs.fluid, reaction_package=fs.kinetics, has_holdup=True)
    inside = tank.control_volume
    tank.level = pyo.Constraint(
        fs.time, rule=lambda b, t: b.outlet.flow_vol[t] == b.inlet.flow_vol[t]
    )
    transform(m, nfe=4, ncp=3, scheme=scheme)
    inside.properties_out[:].conc_water_eqn.deactivate()
    feed = {"H2O": 55388, "EthylAcetate": 100, "NaOH": 0, "SodiumAcetate": 0, "Ethanol": 0}
    for name, amount in feed.items():
        tank.inlet.conc_mol_comp[:, name].fix(amount)
        inside.material_holdup[0, "Liq", name].fix(1 if name == "EthylAcetate" else amount)
    tank.inlet.flow_vol.fix(1)
    tank.inlet.temperature.fix(300)
    tank.inlet.pressure.fix(1e5)
    tank.volume.fix(1)
    inside.energy_accumulation[0, :].fix(0)
    if scheme == RADAU:
        initialize_by_time_element(fs, fs.time, solver=pyo.SolverFactory(solver))
    found = [tank.outlet.conc_mol_comp[t, "EthylAcetate"] for t in solve_by(solver, m).fs.time]
    exact = 100 - 99 * np.exp(-np.array(list(fs.time)))
    np.testing.assert_allclose([v.value for v in found], exact, rtol=2e-3)
