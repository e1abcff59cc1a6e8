"""Robust fits, judged by statsmodels' RLM and by their own estimating equations."""

import json

import dask.array as da
import numpy as np
import pytest
import statsmodels.api as sm
import torch
import xarray as xr
from scipy import sparse
from scipy.optimize import nnls

import gpukacz
from gpukacz import Bisquare, Huber, Status, lstsq
from gpukacz._cli import main
from gpukacz._fitting import robust

NORMS = {
    "huber": sm.robust.norms.HuberT(),
    "bisquare": sm.robust.norms.TukeyBiweight(),
    Huber(2): sm.robust.norms.HuberT(2),
    Bisquare(6): sm.robust.norms.TukeyBiweight(6),
}
AT_IMPORT = np.random.default_rng(0)
A = np.c_[np.ones(41), AT_IMPORT.standard_normal((41, 3))]
B = AT_IMPORT.standard_normal((6, 4)) @ A.T + 0.1 * AT_IMPORT.standard_normal((6, 41))
B += 3 * (AT_IMPORT.random(B.shape) < 0.1)


def rlm(A, b, loss):
    return sm.RLM(b, A, M=NORMS[loss]).fit(conv="coefs", tol=1e-14, maxiter=2000)


def close(found, expected, tolerance=1e-9):
    return np.linalg.norm(found - expected) <= tolerance * np.linalg.norm(expected)


@pytest.mark.parametrize("loss", NORMS, ids=str)
def test_the_stack_loss_data(backend, loss):
    data = sm.datasets.stackloss.load()
    A, b = sm.add_constant(data.exog).to_numpy(), data.endog.to_numpy()
    ours, theirs = (
        lstsq(A, b, loss=loss, uncertainty="covariance", backend=backend),
        rlm(A, b, loss),
    )
    assert ours.converged and ours.dof == 17 and close(ours.x, theirs.params)
    assert close(ours.weights, theirs.weights, 1e-7) and close(ours.stderr, theirs.bse, 1e-7)
    assert close(ours.covariance, theirs.bcov_scaled, 1e-7)
    assert close(ours.residual, np.linalg.norm(b - A @ ours.x) / np.linalg.norm(b))


@pytest.mark.parametrize("loss", ["huber", "bisquare"])
@pytest.mark.parametrize("dtype, tolerance", [("f", 1e-5), ("d", 1e-9)])
def test_weights_gaps_and_own_matrices(rng, host, loss, dtype, tolerance, monkeypatch):
    monkeypatch.setattr(robust, "CHUNK_ENTRIES", (41 * 4, 0))
    own, w = (
        (A + 0.01 * rng.random((6, 41, 4))).astype(dtype),
        (0.5 + rng.random(B.shape)).astype(dtype),
    )
    b = np.where(rng.random(B.shape) < 0.1, np.nan, B).astype(dtype)
    own[2, 5, 1], w[3, :4] = np.nan, 0
    result = lstsq(
        own, b, weights=w, loss=loss, nan_policy="omit", uncertainty="stderr", backend=host
    )
    assert result.converged.all() and result.x.dtype == result.weights.dtype == dtype
    for k in range(6):
        used = np.isfinite(b[k] + own[k].sum(axis=1)) & (w[k] > 0)
        roots = w[k, used].astype(float) ** 0.5
        theirs = rlm(roots[:, None] * own[k, used], roots * b[k, used], loss)
        assert close(result.x[k], theirs.params, tolerance) and not result.weights[k, ~used].any()
        assert close(result.weights[k, used], theirs.weights, 100 * tolerance)
        assert close(result.stderr[k], theirs.bse, 100 * tolerance)


@pytest.mark.parametrize("loss", ["huber", "bisquare"])
def test_many_series_by_products(rng, cpu, stages, loss):
    b = rng.standard_t(2, (20_000, 41)) + A @ [5, 1, 2, 3]
    result = lstsq(A, b, loss=loss, on_failure="ignore")
    assert "products" in stages and result.converged.mean() > 0.999
    for k in range(0, 20_000, 500):
        assert close(result.x[k], rlm(A, b[k], loss).params)
    # The slowest chains may have several solutions, so statsmodels starts from ours.
    for k in np.argsort(result.sweeps * result.converged)[-3:]:
        again = sm.RLM(b[k], A, M=NORMS[loss]).fit(maxiter=3, start_params=result.x[k])
        assert close(result.x[k], again.params)


def test_bounds_and_damping(backend):
    result = lstsq(A, B[:3], loss="huber", bounds=(0, None), damp=0.5, backend=backend)
    assert result.converged.all() and (result.x == 0).any()
    for x, b in zip(result.x, B, strict=False):
        r = np.abs(b - A @ x)
        roots = np.minimum(1, 1.345 * np.median(r) / 0.6744897501960817 / r) ** 0.5
        expected = nnls(np.r_[roots[:, None] * A, np.eye(4) / 2], np.r_[roots * b, [0] * 4])[0]
        assert close(x, expected)


@pytest.mark.parametrize("loss", ["huber", "bisquare"])
def test_exact_data_large_offsets_and_hopeless_chains(host, loss):
    exact = A @ [1.0, 2, 3, 4]
    spiked, lone = exact + 1e6 * (np.arange(41) == 7), np.eye(41)[3]
    b = np.array([exact, spiked, B[0] + 1e9, lone, 0 * exact, exact * np.nan, exact + np.inf])
    result = lstsq(
        A, b, loss=loss, nan_policy="omit", undetermined="nan", on_failure="ignore", backend=host
    )
    assert result.status.tolist() == [0] * 6 + [Status.NONFINITE_INPUT]
    assert close(result.x[:2], np.array([[1, 2, 3, 4]] * 2)) and result.weights[1, 7] < 1e-9
    assert close(result.x[2, 1:], rlm(A, B[0], loss).params[1:], 1e-5)
    assert np.abs(result.x[3:5]).max() < 1e-12 and np.isnan(result.x[5]).all()


def test_a_chain_that_does_not_settle_says_so(host, monkeypatch):
    assert (
        lstsq(A, B, loss="huber", callback=lambda _: True, on_failure="ignore").status
        == Status.STOPPED
    ).all()
    monkeypatch.setattr(robust, "MOST_ROUNDS", 2)
    with pytest.warns(gpukacz.ConvergenceWarning, match="did not settle"):
        assert (lstsq(A, B, loss="huber", backend=host).status == Status.MAX_SWEEPS).all()


@pytest.mark.parametrize(
    "options, cause",
    [
        (dict(damp="gcv"), "chosen damping"),
        (dict(method="gk"), "iterative"),
        (dict(history=True, max_sweeps=3), "max_sweeps or history"),
        (dict(rtol=1e-3), "rtol"),
        (dict(x0=[1j] * 4), "complex"),
        (dict(loss="cauchy"), "'huber'"),
        (dict(loss=Huber(0)), "threshold"),
    ],
)
def test_what_does_not_combine_is_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        lstsq(A, B, **{"loss": "huber"} | options)


def test_every_library_and_the_command_line(emulated, tmp_path, capsys):
    expected = lstsq(A, B, loss="bisquare", backend="numpy")

    def fit(a, b):
        return lstsq(a, b, loss=Bisquare(), backend="numpy")

    labelled = fit(xr.DataArray(A, dims=("time", "term")), xr.DataArray(B.T, dims=("time", "site")))
    assert labelled.weights.dims == ("site", "time")
    lazy, compressed = fit(A, da.from_array(B, (2, 41))).compute(), fit(sparse.csr_array(A), B)
    for result in labelled, lazy, compressed, fit(gpukacz.prepare(A), torch.tensor(B)):
        assert close(np.asarray(result.x), expected.x)
        assert close(np.asarray(result.weights), expected.weights, 1e-7)
    assert close(
        torch.vmap(lambda b: fit(A, b).weights)(torch.tensor(B)).numpy(), expected.weights, 1e-7
    )
    on_device = lstsq(
        emulated.asarray(A), emulated.asarray(B), loss="bisquare", uncertainty="stderr"
    )
    assert close(on_device.x.get(), expected.x)

    np.savetxt(
        table := tmp_path / "t.csv",
        np.c_[A[:, 1:], B[0]],
        delimiter=",",
        header="u,v,w,y",
        comments="",
    )
    flags = "--response y --intercept --loss bisquare --json --backend numpy"
    assert main(["lstsq", str(table), *flags.split()]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert close(np.ravel(printed["x"]), expected.x[0]) and np.size(printed["weights"]) == 41
