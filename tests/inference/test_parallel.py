import multiprocessing
import os
import sys
import threading
import time
from contextlib import contextmanager
from functools import partial

import pandas as pd
import pytest

import hocsem
from hocsem.inference import runner
from hocsem.inference.runner import run_each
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


def quick_start():
    """Dask's setting to fork workers from one server, which imports the slow libraries once."""
    if sys.platform != "linux":
        return {}
    from multiprocessing import forkserver

    slow = ["dask.dataframe", "distributed", "scipy.stats", "statsmodels.regression.linear_model"]
    multiprocessing.set_forkserver_preload(slow)
    forkserver.ensure_running()
    return {"distributed.worker.multiprocessing-method": "forkserver"}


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
        pytest.importorskip("dask").config.set(quick_start()),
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
    assert "bootstrap: 100%" in capsys.readouterr().err


def test_a_notebook_shows_a_bar_unless_tqdm_is_switched_off(var_fit, capsys, monkeypatch):
    tqdm = pytest.importorskip("tqdm")
    monkeypatch.setitem(sys.modules, "ipykernel", sys)
    monkeypatch.setattr(runner, "DELAY", 0)
    var_fit.irf(2).bootstrap(39)
    assert "bootstrap" in capsys.readouterr().err
    monkeypatch.setattr(tqdm, "tqdm", partial(tqdm.tqdm, disable=True))  # as TQDM_DISABLE does
    var_fit.irf(2).bootstrap(39)
    assert not capsys.readouterr().err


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


@pytest.mark.parametrize(("reps", "most"), [(3, 3), (100, 8)])
def test_workers_are_limited_by_the_tasks_and_the_cores(reps, most):
    joblib, started = pytest.importorskip("joblib"), []

    class FourCores(joblib.parallel.ThreadingBackend):
        def effective_n_jobs(self, n_jobs):
            return 4 if n_jobs == -1 else n_jobs

        def configure(self, n_jobs=1, *args, **kwargs):
            started.append(n_jobs)
            return super().configure(2, *args, **kwargs)

    def run(n_jobs):
        return monte_carlo(lambda rng: rng.normal(), float, reps=reps, n_jobs=n_jobs)

    with joblib.parallel_config(backend=FourCores()):
        assert run(10**30).equals(run(1))
    assert started == [most]


def test_threads_are_limited_by_the_cores(monkeypatch):
    def task():
        time.sleep(0.005)
        return threading.get_ident()

    monkeypatch.setattr(os, "cpu_count", lambda: 2)
    assert len(set(run_each([task] * 40, 10**6, False, "test"))) <= 4


def test_a_program_without_a_console_shows_no_bar(var_fit, monkeypatch):
    expected = var_fit.irf(2).bootstrap(39).tidy()
    monkeypatch.setattr(sys, "stderr", None)
    assert var_fit.irf(2).bootstrap(39).tidy().equals(expected)


def test_a_saved_result_does_without_the_extras_that_it_was_fitted_with(tmp_path, monkeypatch):
    pytest.importorskip("joblib"), pytest.importorskip("tqdm")
    model = hocsem.HOCSystem(supply_demand(1000))
    result = model.fit(n_jobs=2, progress=True, checks=False)
    result.save(tmp_path / "fit", data=True)
    expected = model.fit(checks=False).test_overid(method="bootstrap", reps=39).pvalue
    for module in ("joblib", "tqdm"):
        monkeypatch.setitem(sys.modules, module, None)
    opened = hocsem.load(tmp_path / "fit")
    assert "Overidentification" in str(opened.summary())
    assert opened.test_overid(method="bootstrap", reps=39).pvalue == expected
    for request, extra in (({"n_jobs": 2}, "parallel"), ({"progress": True}, "progress")):
        with pytest.raises(ImportError, match=rf"hocsem\[{extra}\]"):
            opened.test_overid(method="bootstrap", reps=49, **request)
