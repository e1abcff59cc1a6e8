"""The promises, over random calls. GPUKACZ_CASES sets how many the cpu backend gets."""

import os
from collections import Counter
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from scipy import sparse

from gpukacz import RK, BatchedCSR, Status, lstsq, solve
from gpukacz._methods import BY_NAME

CASES = int(os.environ.get("GPUKACZ_CASES", "1000"))
SHARE = {"cpu": 1, "numpy": 0.05, "cupy": 0.01, "cuda": 0.03}
METHODS = ["gk", "lstsq", "auto", "direct", "lstsq-gk"] * 3 + [
    *BY_NAME,
    RK("shuffle", 1.5),
    RK("cyclic"),
    RK("uniform"),
]
FITS = {"lstsq": "auto", "lstsq-gk": "gk"}
LAYOUTS = {
    "c": np.ascontiguousarray,
    "fortran": np.asfortranarray,
    "reversed": lambda v: np.flip(np.flip(v).copy()),
    "strided": lambda v: np.repeat(v, 2, -1)[..., ::2],
    "padded": lambda v: np.concatenate([v, np.nan * v], -1)[..., : v.shape[-1]],
    "big-endian": lambda v: v.astype(v.dtype.newbyteorder(">")),
}
BATCHES = [((), ()), ((3,), (3,)), ((), (19,)), ((18,), (18,)), ((2, 1), (3,)), ((2,), ())]
EXTENDED = np.finfo(np.longdouble).eps < 1e-18
pytestmark = pytest.mark.skipif(not EXTENDED, reason="the oracle needs an extended long double")


class Case(NamedTuple):
    m: int
    n: int
    batches: tuple
    dtype: str
    method: object
    storage: str
    layout: str
    density: float
    rank: int
    row_decades: float
    column_decades: float
    units: tuple
    noise: float
    rtol: float | None
    damp: float
    bounded: bool
    guess: float
    seed: int


def cases(methods=METHODS, dtypes="fdFD", widest=70):
    one_of = st.sampled_from
    return st.builds(
        Case,
        m=st.integers(1, 12) | st.integers(1, 70),
        n=st.integers(1, 12) | st.integers(1, widest),
        batches=one_of(BATCHES),
        dtype=one_of(dtypes),
        method=one_of(methods),
        storage=one_of(["dense", "dense", "sparse"]),
        layout=one_of(list(LAYOUTS)),
        density=one_of([1, 1, 0.5, 0.1]),
        rank=one_of([99, 99, 99, 1, 3]),
        row_decades=one_of([0, 0, 0, 2, 8, 30]),
        column_decades=one_of([0, 0, 0, 2, 8, 30]),
        # A's and x's size, as fractions of the type's range of exponents
        units=one_of([(0, 0)] * 6 + [(0.6, 0), (-0.6, 0), (0, 0.6), (0.6, -0.9), (-0.95, 0.9)]),
        noise=one_of([0, 0, 1e-9, 1e-5, 0.1]),
        rtol=one_of([None, None, None, 1e-2, 1e-6, 1e-12, 1e-20]),
        damp=one_of([0, 0, 1e-9, 0.3]),
        bounded=one_of([False, False, False, True]),
        guess=one_of([0, 0, 0, 1, 1e6]),
        seed=st.integers(0, 2**32),
    )


def build(case):
    """A dense A and the arguments, all finite."""
    rng, (m, n), info = np.random.default_rng(case.seed), case[:2], np.finfo(case.dtype)

    def normal(*shape):
        real, imag = rng.standard_normal((2, *shape))
        return real + 1j * imag if case.dtype.isupper() else real

    def stored(v):
        with np.errstate(all="ignore"):
            return np.nan_to_num(v.astype(case.dtype))

    own, others = case.batches
    A = normal(*own, m, n)
    if case.rank < min(m, n):
        A = normal(*own, m, case.rank).round() @ normal(*own, case.rank, n).round()
    A *= rng.random((m, n)) < case.density
    A *= 10 ** (-case.row_decades * rng.random((m, 1)) - case.column_decades * rng.random(n))
    a_unit, x_unit = (float(info.max) ** power for power in case.units)
    A, x = stored(a_unit * A), x_unit * normal(*others, n)
    b = (A[(0,) * len(own)] if own and not others else A) @ x[..., None]
    b = stored(b[..., 0] + case.noise * np.abs(b).max() * normal(*b.shape[:-1]))
    options = {"rtol": case.rtol, "seed": case.seed, "max_sweeps": 150, "on_failure": "ignore"}
    if case.guess:
        options["x0"] = stored(case.guess * x_unit * normal(n))
    if case.bounded and case.dtype.islower() and case.method in ("rk", "auto", "direct", *FITS):
        options["bounds"] = info.dtype.type(-0.5 * x_unit), None
    if case.method in ("auto", "lstsq") and case.seed % 2:
        del options["max_sweeps"]  # which would make it begin with sweeps
    if case.method in FITS:
        return A, b, options | {"damp": case.damp * a_unit, "method": FITS[case.method]}
    return A, b, options | {"method": case.method}


def call(case, backend, A, b, options):
    arrange, (m, n) = LAYOUTS[case.layout], case[:2]
    if case.storage == "sparse":
        pattern = sparse.csr_array((A != 0).reshape(-1, m, n).any(0))
        inputs = [arrange(A[(..., *pattern.nonzero())]), arrange(b)]
        matrix = BatchedCSR(inputs[0], pattern.indices, pattern.indptr, (m, n))
    else:
        inputs = [matrix := arrange(A), arrange(b)]
    inputs += [options["x0"]] if "x0" in options else []
    before = [v.tobytes() for v in inputs]
    run = lstsq if case.method in FITS else solve
    result = run(matrix, inputs[1], backend=backend, **options)
    assert before == [v.tobytes() for v in inputs]
    return result


def norm(v):
    return np.sqrt((np.abs(v) ** 2).sum(-1))


def judge(case, A, b, options, result):
    """Recomputes everything in extended precision, allowing for that arithmetic's own error."""
    assert result.x.dtype == case.dtype and np.isfinite(result.x).all()
    assert np.isfinite(result.residual).all() and np.all(result.status != Status.NONFINITE_INPUT)
    A, b, x = (v.astype(np.clongdouble) for v in (A, b, result.x))
    r, b_norm = b - (A @ x[..., None])[..., 0], norm(b)
    single = case.dtype in "fF"  # which is certified in double
    doubt = (
        (case.n + 2)
        * 2.0 ** (-52 if single else -63)
        * norm((np.abs(A) @ np.abs(x)[..., None])[..., 0] + np.abs(b))
    )
    reported = result.residual * np.where(b_norm > 0, b_norm, 1)
    # Entries far below the largest are lost to the common scale, and their squares sooner.
    unseen = (1e-36 if single else 1e-150) * b_norm
    assert np.all(np.abs(reported - norm(r)) <= 1e-6 * norm(r) + doubt + unseen)

    rtol = case.rtol or (1e-5 if single else 1e-10 if case.method in FITS else 1e-7)
    damp = np.longdouble(options.get("damp", 0))
    objective = np.hypot(norm(r), damp * norm(x))
    met = objective <= rtol * b_norm + doubt
    if case.method == "quantile":  # it certifies 70% of the rows that are not 0, and more than n
        counts = np.broadcast_to(A.any(axis=-1), r.shape)
        rows = counts.sum(axis=-1, keepdims=True)
        kept = np.arange(case.m) < np.maximum(0.7 * rows, np.minimum(rows, case.n + 1))
        least = np.sort(np.where(counts, np.abs(r), np.inf), axis=-1)
        met |= norm(np.where(kept, least, 0)) <= rtol * b_norm + doubt
    lo = options.get("bounds", [-np.inf])[0]
    assert np.all(result.x.real >= lo)
    if case.method in FITS:
        gradient = damp**2 * x - (r[..., None, :] @ A.conj())[..., 0, :]
        gradient[(gradient.real > 0) & (result.x.real == lo)] = 0
        columns = np.hypot(norm(A.swapaxes(-1, -2)), damp)
        optimality = norm(gradient / np.where(columns > 0, columns, 1)) / case.n**0.5
        met |= optimality <= rtol * objective + doubt
        # By default a chain is certified on x itself, which test_promise.py judges.
        met |= (result.error >= 0) & (case.rtol is None)
    elif case.rtol is None:  # or a factor has shown that only the rounding of x is left
        terms = b_norm + (norm(A.swapaxes(-1, -2)) * np.abs(x)).sum(-1)
        rounding = (2 if single else 16) * 2**0.5 * np.finfo(case.dtype).eps * terms
        met |= (result.error < 1e-4) & (objective <= rounding)
    assert np.all(met | ~result.converged), "a false `converged`"


def checked(backend, strategy, test):
    many = "GPUKACZ_CASES" in os.environ
    limits = settings(
        max_examples=int(CASES * SHARE[backend]),
        derandomize=True,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
        phases=[Phase.generate] if many else [Phase.generate, Phase.shrink],
    )
    limits(given(strategy)(test))()


def strategy_for(backend):
    """Each emulated variant takes seconds to compile, so a short run keeps to a few."""
    few = backend == "cuda" and "GPUKACZ_CASES" not in os.environ
    return (
        cases(["gk", "lstsq", "lstsq-gk"], "fd", 32).filter(lambda case: case.n > 8)
        if few
        else cases()
    )


@pytest.mark.slow
def test_never_silently_wrong(backend):
    seen = Counter()

    def test(case):
        A, b, options = build(case)
        result = call(case, backend, A, b, options)
        judge(case, A, b, options, result)
        seen.update(Status(status).name for status in np.ravel(result.status))
        # These have no excuse.
        ordinary = case.units == (0, 0) and max(case.row_decades, case.column_decades) <= 2
        solvable = case.method in FITS or not (case.noise or "bounds" in options)
        if ordinary and solvable and case.method in ("lstsq", "direct") and case.rtol is None:
            finished = result.converged | (result.status == Status.MAX_SWEEPS)
            assert np.all(finished) or (case.guess > 1 and case.method == "direct")

    checked(backend, strategy_for(backend), test)
    print(backend, dict(seen))
    assert seen["CONVERGED"] > 0.4 * seen.total()  # many of the others ask for the impossible


@pytest.mark.slow
def test_a_chain_does_not_depend_on_its_neighbours(backend):
    def test(case):
        case = case._replace(batches=((18,), (18,)) if case.seed % 2 else ((3,), (3,)))
        A, b, options = build(case)
        options["max_sweeps"] = 12
        beside_good = call(case, backend, A, b, options)
        b[0, -1], b[2] = np.nan, b[2, ::-1].copy()
        beside_bad = call(case, backend, A, b, options)
        assert beside_bad.status[0] == Status.NONFINITE_INPUT
        if backend in ("cpu", "cuda"):
            assert np.array_equal(beside_good.x[1], beside_bad.x[1])
        else:  # NumPy's own rounding varies with the size of the batch
            assert beside_bad.status[1] == beside_good.status[1]
            assert beside_bad.residual[1] == pytest.approx(beside_good.residual[1], 1e-3, 1e-6)

    checked(backend, strategy_for(backend), test)
