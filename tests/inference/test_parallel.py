import os
import sys
from contextlib import contextmanager

import pandas as pd
import pytest

import hocsem
from hocsem.simulate import monte_carlo, supply_demand


def work(var_fit, n_jobs):
    def slope(data):
        return hocsem.HOCSystem(data).fit(checks=False).params

    kwds = {"reps": 300, "n_jobs": n_jobs}
    return [
        var_fit.irf(4).bootstrap(300, n_jobs=n_jobs).tidy(),
        hocsem.HOCSystem(supply_demand(2000)).fit(cov_type="bootstrap", cov_kwds=kwds).tidy(),
        monte_carlo(supply_demand, slope, reps=6, grid={"n": [500]}, n_jobs=n_jobs),
    ]


def assert_same(left, right):
    for one, other in zip(left, right, strict=True):
        pd.testing.assert_frame_equal(one, other, rtol=1e-10, atol=0)


def test_results_do_not_depend_on_the_number_of_workers(var_fit):
    pytest.importorskip("joblib")
    assert_same(work(var_fit, 2), work(var_fit, 1))


@contextmanager
def cluster_losing_a_worker(marker, after):
    """The first worker to start more than `after` tasks dies at once, with all that it holds."""
    distributed = pytest.importorskip("distributed")

    class Fatal(distributed.WorkerPlugin):
        started = 0

        def transition(self, key, start, finish, **_):
            self.started += finish == "executing"
            if self.started > after and not marker.exists():
                marker.mkdir()
                os._exit(1)

    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        client.register_plugin(Fatal())
        yield
    assert marker.exists()


def test_a_dask_cluster_that_loses_a_worker_gives_the_same_draws(var_fit, tmp_path):
    joblib = pytest.importorskip("joblib")
    with cluster_losing_a_worker(tmp_path / "lost", 1), joblib.parallel_config(backend="dask"):
        spread = work(var_fit, -1)
    assert_same(spread, work(var_fit, 1))


def test_a_dask_frame_on_a_cluster_that_loses_a_worker_gives_the_same_fit(tmp_path):
    dask_tests = pytest.importorskip("tests.system.test_dask")
    frame = dask_tests.messy()

    def fit(data):
        model = hocsem.HOCSystem.from_formula("q + p ~ x + z + g", data, weights="w")
        return model.fit(checks=False, **dask_tests.CLUSTERED)

    with cluster_losing_a_worker(tmp_path / "lost", 30):
        spread = fit(dask_tests.split(frame))
        table, shocks = spread.tidy(), spread.shocks.compute()
    with dask_tests.dask.config.set(scheduler="synchronous"):
        assert table.equals(fit(dask_tests.split(frame)).tidy())
    whole = fit(frame)
    pd.testing.assert_frame_equal(table, whole.tidy(), rtol=1e-9, atol=1e-13)
    pd.testing.assert_frame_equal(shocks, whole.shocks, rtol=0, atol=1e-9)


def test_progress_bar_is_shown_on_request_only(var_fit, capsys):
    pytest.importorskip("tqdm")
    var_fit.irf(2).bootstrap(39)
    assert not capsys.readouterr().err
    var_fit.irf(2).bootstrap(39, progress=True)
    assert "39/39" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("module", "extra", "use"),
    [
        ("joblib", "parallel", lambda r: r.bootstrap(39, n_jobs=2)),
        ("tqdm", "progress", lambda r: r.bootstrap(39, progress=True)),
        ("matplotlib.pyplot", "plot", lambda r: r.plot()),
    ],
)
def test_a_missing_package_names_its_extra(var_fit, monkeypatch, module, extra, use):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"hocsem\[{extra}\]"):
        use(var_fit.irf(2))


def test_threads_change_nothing_not_even_the_weak_column(recwarn):
    joblib = pytest.importorskip("joblib")

    def run(n_jobs):
        def fit(data):
            return hocsem.HOCSystem(data).fit(checks=False).nobs

        return monte_carlo(supply_demand, fit, reps=60, grid={"n": 150, "k": 0.5}, n_jobs=n_jobs)

    alone = run(1)
    with joblib.parallel_config(backend="threading"):
        pd.testing.assert_frame_equal(run(3), alone)
    assert 10 < alone["weak"].sum() < 50
    assert not recwarn
