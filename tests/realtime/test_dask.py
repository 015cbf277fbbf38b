"""Sweeps on a Dask cluster of two processes on the loopback interface."""

import os
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import weakhamcasadi as wh

from . import models

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.slow

STARTS = np.random.default_rng(0).uniform(0.8, 1.2, 1000)
MESH = {"elements": 5, "points": 4}


@pytest.fixture
def client(tmp_path):
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=tmp_path,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def serial():
    table = wh.sweep(models.decay().ocp, {"start": STARTS}, workers=1, **MESH)
    assert_allclose(table["objective"], STARTS**3 / 3, rtol=1e-6)
    return table


def process(marker, sol):
    """The id of the worker's process. The first to reach sample 500 ends on the spot."""
    if marker and sol.value("start") == STARTS[500] and not marker.exists():
        marker.write_text(str(os.getpid()))
        os._exit(1)
    return os.getpid()


@pytest.mark.parametrize("stopped", [False, True], ids=["undisturbed", "a worker stops"])
def test_a_thousand_samples_give_the_serial_results(client, serial, stopped, tmp_path):
    marker = tmp_path / "stopped" if stopped else None
    outputs = {"process": partial(process, marker)}
    table = wh.sweep(models.decay().ocp, {"start": STARTS}, outputs=outputs, workers=client, **MESH)
    for name, column in serial.items():
        assert_array_equal(table[name], column)
    assert len(set(table["process"]) - {os.getpid()}) >= 2
    if stopped:
        assert int(marker.read_text()) in table["process"][:500]
        assert int(marker.read_text()) != table["process"][500]
