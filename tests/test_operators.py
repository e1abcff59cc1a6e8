"""Fits to a matrix that is known only by its products."""

from types import SimpleNamespace

import numpy as np
import pytest
from oracle import PROMISED, error, minimiser
from scipy import fft, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from test_hard_answers import assert_right, differences, series

from gpukacz import ConvergenceWarning, ParallelBeam, Status, lstsq, solve


@pytest.fixture(params=["stored", "iterated"])
def either_way(request, force):
    """A large operator cannot be stored."""
    force(stored_copy=request.param == "stored")
    return request.param


@pytest.mark.parametrize("run", [lstsq, solve])
def test_matvec_gets_vectors(cpu, rng, either_way, run):
    b, d = rng.standard_normal((2, 4)), np.arange(1.0, 5)
    cosine = LinearOperator(
        (4, 4), lambda v: fft.dct(v, norm="ortho"), lambda v: fft.idct(v, norm="ortho"), dtype=float
    )
    scaling = LinearOperator((4, 4), lambda v: d * v, lambda v: d * v, dtype=float)
    assert error(run(cosine, b).x, fft.idct(b, norm="ortho")) < 1e-9
    assert error(run(scaling, b).x, b / d) < 1e-7

    class Subclass(LinearOperator):
        _matvec = _rmatvec = staticmethod(lambda v: d * v)

    assert error(run(Subclass(float, (4, 4)), b).x, b / d) < 1e-7
    assert error(run(2 * scaling, b).x, b / d / 2) < 1e-7


def test_an_own_matmat_is_used(cpu, rng):
    A, seen = rng.standard_normal((30, 4)), []
    own = LinearOperator(A.shape, A.dot, A.T.dot, lambda v: seen.append(v.shape) or A @ v, float)
    assert lstsq(own, rng.standard_normal((3, 30))).converged.all() and (4, 3) in seen


@pytest.mark.parametrize("design", ["years", "income", "unix time"])
def test_raw_units(cpu, rng, either_way, design):
    t = np.arange(200.0)
    columns = {
        "years": np.c_[t**0, 1990 + t // 6].astype("f"),
        "income": np.c_[t**0, rng.uniform(2e4, 9e4, 200), rng.random(200)].astype("f"),
        "unix time": np.c_[t**0, 1.7e9 + 86400 * t],
    }
    A = columns[design]
    b = (3 + t / 50 + rng.standard_normal(200)).astype(A.dtype)
    assert_right(lstsq(aslinearoperator(A), b), minimiser(A, b))


@pytest.mark.parametrize("fault", ["no conjugate", "5% off"])
def test_a_wrong_adjoint_is_named(cpu, rng, either_way, fault):
    A = rng.standard_normal((40, 6)) + (fault == "no conjugate") * 1j * rng.standard_normal((40, 6))
    back = A.T if fault == "no conjugate" else A.T * (1 + 0.05 * rng.standard_normal((6, 40)))
    b = rng.standard_normal(40) + 0 * A[:, 0]
    with pytest.warns(ConvergenceWarning) as caught:
        result = lstsq(LinearOperator(A.shape, A.dot, back.dot, dtype=A.dtype), b)
    assert "not the adjoint" in str(caught[0].message)
    if either_way == "stored":
        assert_right(result, minimiser(A, b))
    else:
        assert not result.converged


@pytest.mark.parametrize("is_scipys", [True, False])
def test_a_single_operator_of_low_rank_with_a_double_b(cpu, rng, either_way, is_scipys):
    exact = rng.standard_normal((30, 3)) @ rng.standard_normal((3, 8))
    A, b = exact.astype("f"), rng.standard_normal(30)
    plain = SimpleNamespace(
        shape=A.shape,
        dtype=A.dtype,
        matvec=lambda v: A @ v.astype("f"),
        rmatvec=lambda v: v.astype("f") @ A,
    )
    result = lstsq(aslinearoperator(A) if is_scipys else plain, b, undetermined="least-norm")
    assert result.converged and error(result.x, np.linalg.pinv(exact) @ b) < PROMISED["f"]


def test_a_stiff_operator_ends_early_and_says_so(cpu, rng):
    n = 20_000
    rows = sparse.vstack([sparse.eye(n), 3e5 * differences(n, 2)], "csr", "f")
    b = np.r_[series(rng, n, "f"), np.zeros(n - 2, "f")]
    with pytest.warns(ConvergenceWarning, match="store an operator.*name an rtol"):
        result = lstsq(aslinearoperator(rows), b)
    assert result.status == Status.STALLED and result.sweeps < 2500 and not result.error < 1


def test_a_damped_beam_bounds_its_error(host, rng, force, stages):
    force(stored_copy=False)
    beam = ParallelBeam(24, 30)
    A = np.column_stack([beam @ column for column in np.eye(24**2)])
    b = (A @ rng.random(24**2) + 0.1 * rng.standard_normal(len(A))).astype("f")
    assert_right(
        lstsq(beam, b, damp=0.5, backend=host), np.linalg.solve(A.T @ A + np.eye(24**2) / 4, b @ A)
    )
    assert stages == ["lsmr"]
