"""LSMR, on stored matrices and on operators."""

from types import SimpleNamespace

import dask.array as da
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, lsmr
from test_large import differences, effects, errors, exact

from gpukacz import Discrepancy, Status, lstsq, prepare, solve

AT_IMPORT = np.random.default_rng(0)
A = AT_IMPORT.standard_normal((50, 20)) * (AT_IMPORT.random((50, 20)) < 0.4)
B = AT_IMPORT.standard_normal((5, 50))
FORMS = {
    "dense": np.asarray,
    "sparse": sparse.csr_array,
    "prepared": lambda a: prepare(sparse.csr_array(a)),
    "operator": aslinearoperator,
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("unit", [1, 1 + 2j])
def test_the_iterates_are_scipys(backend, form, unit):
    a = A + (unit - 1) * A[::-1]
    result = lstsq(
        FORMS[form](a), B, method="lsmr", damp=0.5, rtol=0, max_sweeps=7, backend=backend
    )
    expected = [lsmr(a, b + 0 * unit, 0.5, atol=0, btol=0, maxiter=7)[0] for b in B]
    assert (errors(result.x, expected) < 1e-12).all() and (result.sweeps == 7).all()
    assert result.method == "lsmr" and (result.rank == -1).all()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype, tolerance", [("f", 1e-3), ("d", 1e-8)])
def test_weights_gaps_damping_and_a_start(rng, backend, form, dtype, tolerance):
    a, b, w = (
        (A * np.geomspace(1, 10, 20)).astype(dtype),
        B.astype(dtype),
        rng.random(B.shape).astype(dtype),
    )
    b[:, 3], b[4, 4], damp = np.nan, np.inf, np.arange(5.0)
    options = dict(
        weights=w, damp=damp, x0=np.ones(20, dtype), nan_policy="omit", on_failure="ignore"
    )
    result = lstsq(FORMS[form](a), b, method="lsmr", backend=backend, **options)
    assert (
        result.status.tolist() == [0, 0, 0, 0, Status.NONFINITE_INPUT] and result.x.dtype == dtype
    )
    for k in range(4):
        assert errors(result.x[k], exact(a, b[k], w[k], damp[k])) < tolerance
        r, own = np.nan_to_num(b[k] - a @ result.x[k].astype(float)), np.nan_to_num(b[k])
        assert np.isclose(result.residual[k] ** 2, w[k] @ r**2 / (w[k] @ own**2), 1e-5, 0)


@pytest.mark.parametrize("moving", [0.5, 0.01])
def test_scaled_columns_still_give_the_least_norm(rng, host, moving):
    a = effects(np.random.default_rng(1), 300, 12, moving=moving)
    b, x0 = rng.standard_normal((2, a.shape[0])), rng.standard_normal(312)
    result = lstsq(a, b, method="lsmr", x0=x0, backend=host)
    assert (
        result.converged.all() and (errors(result.x, [exact(a, v, x0=x0) for v in b]) < 1e-7).all()
    )


def test_solve_and_its_failures(host):
    wide = A.T * np.geomspace(1, 30, 50)
    result = solve(wide, B[:, :20], method="lsmr", backend=host, history=True)
    assert (
        result.converged.all()
        and (errors(result.x, B[:, :20] @ np.linalg.pinv(wide).T) < 1e-5).all()
    )
    assert (result.history.residual[:, 0] == 1).all() and (
        result.history.residual[:, -1] == result.residual
    ).all()
    options = dict(method="lsmr", backend=host, on_failure="ignore")
    assert solve(A, [B[0], 0 * B[0]], **options).status.tolist() == [Status.STALLED, 0]
    assert lstsq(A, B[0], max_sweeps=3, **options).status == Status.MAX_SWEEPS
    assert lstsq(A, B[0], callback=lambda _: True, **options).status == Status.STOPPED
    both = lstsq([A, A * np.nan], B[0], **options)
    assert (
        both.status.tolist() == [0, Status.NONFINITE_INPUT]
        and errors(both.x[0], exact(A, B[0])) < 1e-8
    )


def test_any_number_of_threads_gives_the_same_bits(rng, cpu):
    a = sparse.random(20_000, 500, 0.03, "csr", random_state=0)
    b = rng.standard_normal((4, 20_000))
    one, three = (lstsq(a, b, method="lsmr", threads=k) for k in (1, 3))
    assert one.converged.all() and np.array_equal(one.x, three.x)


def test_an_operator_under_auto(cpu):
    plain = SimpleNamespace(shape=A.shape, matvec=lambda v: A @ v, rmatvec=lambda v: v @ A)
    assert (errors(lstsq(plain, B).x, B @ np.linalg.pinv(A).T) < 1e-8).all()
    lazy = lstsq(aslinearoperator(A), da.from_array(B, (2, 50))).compute()
    assert (errors(lazy.x, B @ np.linalg.pinv(A).T) < 1e-8).all()
    L = differences(20)
    smooth = exact(np.r_[A, 2 * L.toarray()], np.r_[B[0], np.zeros(18)])
    assert errors(lstsq(plain, B[0], penalty=L, damp=2).x, smooth) < 1e-8
    level = np.linalg.norm(B[0] - A @ exact(A, B[0], damp=3))
    assert abs(lstsq(plain, B[0], damp=Discrepancy(level)).damp - 3) < 1e-3


@pytest.mark.parametrize(
    "operator, options, error, cause",
    [
        (LinearOperator(A.shape, lambda v: A @ v), {}, TypeError, "rmatvec is not defined"),
        (SimpleNamespace(shape=A.shape, matvec=abs), {}, TypeError, "no rmatvec"),
        (
            SimpleNamespace(shape=A.shape, matvec=abs, rmatvec=abs),
            {},
            ValueError,
            "must give shape",
        ),
        (aslinearoperator(A.T), {}, ValueError, "b must have shape"),
        (aslinearoperator(A), dict(method="gk"), ValueError, "'gk' needs the rows"),
        (aslinearoperator(A), dict(bounds=(0, 1)), ValueError, "bounds"),
        (aslinearoperator(A), dict(damp="gcv"), ValueError, "gcv"),
        (A, dict(method="lsmr", uncertainty="stderr"), ValueError, "uncertainty"),
    ],
)
def test_refusals(operator, options, error, cause):
    with pytest.raises(error, match=cause):
        lstsq(operator, B, **options)


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (3, 3)])
def test_nothing_to_fit(cpu, shape):
    result = lstsq(np.zeros(shape), np.ones(shape[0]), method="lsmr")
    assert result.converged and not result.x.any()
