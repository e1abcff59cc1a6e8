"""A converged lstsq is right about x: random hard fits, against exact rational arithmetic.

GPUKACZ_CASES sets how many the cpu backend gets. test_accuracy_at_size.py has the large ones.
"""

import os
from collections import Counter

import numpy as np
import oracle
import pytest
from scipy import optimize

from gpukacz import Status, lstsq

CASES = int(os.environ.get("GPUKACZ_CASES", "2000"))
SHARE = {"cpu": 1, "numpy": 0.1, "cupy": 0.01, "cuda": 0.03}


def normal(rng, dtype, *shape):
    real, imag = rng.standard_normal((2, *shape))
    return real + 1j * imag if dtype.isupper() else real


def conditioned(rng, dtype, m, n):
    """Up to where the rank decision begins to drop directions, and a little beyond."""
    u, _, vh = np.linalg.svd(normal(rng, dtype, m, n), full_matrices=False)
    powers = np.linspace(0, 1, len(vh)) if rng.random() < 0.5 else np.arange(len(vh)) == 1
    return (u * np.finfo(dtype).eps ** (rng.random() * powers)) @ vh


def kahan(rng, dtype, m, n):
    """Pivoting leaves it as it is, and its last pivot is far above its least singular value."""
    angle = rng.uniform(0.5, 1.4)
    rows = np.sin(angle) ** np.arange(n)[:, None]
    K = (
        rows
        * (np.eye(n) - np.cos(angle) * np.triu(np.ones((n, n)), 1))
        * (1 - 1e-6) ** np.arange(n)
    )
    return np.linalg.qr(normal(rng, dtype, max(m, n), n))[0] @ K


def polynomial(rng, dtype, m, n):
    offset = rng.choice([0, 0, 1, 10, 2000])
    return np.vander(
        offset + np.sort(rng.random(m)) * rng.choice([1, 30]), min(n, 4 if offset else 9)
    )


def offsets(rng, dtype, m, n):
    A = normal(rng, dtype, m, n) + np.finfo(dtype).eps ** (-0.7 * rng.random(n)) * (
        rng.random(n) < 0.4
    )
    A[:, 0] = 1
    return A


def deficient(rng, dtype, m, n):
    """Small integers, so that the dependence is exact."""
    rank = rng.integers(1, min(m, n) + 1)
    return (2 * normal(rng, dtype, m, rank)).round() @ (2 * normal(rng, dtype, rank, n)).round()


def dummies(rng, dtype, m, n):
    return np.column_stack([np.ones(m), rng.integers(n, size=(m, 1)) == np.arange(n)])


KINDS = [normal, normal, conditioned, conditioned, kahan, polynomial, offsets, deficient, dummies]


def random_case(seed, dtypes, sizes):
    rng = np.random.default_rng(seed)
    dtype, kind, n = str(rng.choice(list(dtypes))), rng.choice(KINDS), rng.choice(sizes)
    m = max(1, int(n * rng.choice([0.6, 1, 1.5, 4, 12])))
    A, digits = kind(rng, dtype, m, n), np.finfo(dtype).nmant
    m, n = A.shape
    # Powers of two, which keep a dependence exact.
    if rng.random() < 0.3:
        A = A * 2.0 ** rng.integers(-digits // 2, digits // 2, n)
    if rng.random() < 0.3:
        heavy = rng.random((m, 1)) < rng.choice([0.1, 0.3])
        A = A * 2.0 ** (heavy * rng.integers(0, int(0.8 * digits), (m, 1)))
    A = A.astype(dtype)
    with np.errstate(over="ignore"):  # the unknown of a column that long is simply 0
        x = normal(rng, dtype, n) / (np.linalg.norm(A, axis=0) + 1e-30) ** rng.integers(2)
    b = A @ x
    level = rng.choice([0, 1e-12, 1e-5, 1e-2, 1, 100]) * np.median(np.abs(b))
    b, options = (b + level * normal(rng, dtype, m)).astype(dtype), {}
    choice = rng.random()
    if choice < 0.15:
        options["damp"] = float(np.float32(np.abs(A).mean() * 10 ** rng.uniform(-3, 1)))
    if 0.1 < choice < 0.4 and dtype.islower():
        lo = np.where(rng.random(n) < 0.7, rng.choice([0, -0.5]) * np.abs(x), -np.inf)
        hi = np.where(rng.random(n) < 0.3, 0.7 * np.abs(x), np.inf)
        options["bounds"] = lo.astype(dtype), hi.astype(dtype)
    if choice > 0.9:
        options["x0"] = (normal(rng, dtype, n) * np.abs(x).max()).astype(dtype)
    return A, b, options


def verdict(A, b, options, x, rank):
    """ "right", "wrong", or "truncated" if directions at the level of rounding were dropped."""
    n, bounds = A.shape[1], options.get("bounds")
    if "damp" in options:
        A, b = np.vstack([A, options["damp"] * np.eye(n, dtype=A.dtype)]), np.pad(b, (0, n))
    true_rank = oracle.rational(oracle.as_real(A)[0]).rref()[1] // (1 + (A.dtype.kind == "c"))
    if rank > true_rank:
        return "wrong"
    if rank < true_rank:
        columns = A.astype(complex) / (np.linalg.norm(A.astype(complex), axis=0) + 1e-300)
        dropped = np.linalg.svd(columns, compute_uv=False)[rank]
        return "truncated" if dropped <= 4 * n * np.finfo(A.dtype).eps else "wrong"
    exact = oracle.minimiser(A, b, options.get("x0"))
    if bounds and not np.all((bounds[0] <= exact) & (exact <= bounds[1])):
        if not np.all((bounds[0] <= x) & (x <= bounds[1])):
            return "wrong"
        if true_rank < n:  # any minimiser will do, so the least change that makes x one is judged
            stacked = np.vstack([A.astype(float), 2.0**-300 * np.eye(n)])
            target = np.concatenate([b, 2.0**-300 * x.astype(float)])
            exact = oracle.bounded_minimiser(stacked, target, *bounds, x)
            return "right" if oracle.error(x, exact) <= oracle.PROMISED[A.dtype.char] else "wrong"
        exact = oracle.bounded_minimiser(A, b, *bounds, x)
    else:
        bounds = None
    if not exact.any():
        return "right" if np.abs(A @ x).max() <= 1e-9 * np.abs(b).max() else "wrong"
    return "right" if oracle.keeps_the_promise(x, exact, A, b, bounds) else "wrong"


def in_a_group(rng, A, b, options):
    """The case as the last of a batch whose other chains differ, or alone."""
    count, form = rng.choice([1, 2, 3, 19]), rng.choice(["shared", "own", "time first"])
    others = (normal(rng, A.dtype.char, count - 1, len(b)) * np.abs(b).max()).astype(b.dtype)
    B = np.vstack([others, b])
    if form == "own":
        A = np.concatenate([normal(rng, A.dtype.char, count - 1, *A.shape).astype(A.dtype), [A]])
    if "weights" in options and rng.random() < 0.5:
        options = options | {"weights": np.vstack([rng.random(others.shape), options["weights"]])}
    return A, np.asfortranarray(B) if form == "time first" else B, options


@pytest.fixture
def any_route(force):
    """Gives a function that makes small cases take the stages of large ones, by a seed."""

    def choose(seed):
        kind = seed // 2 % 4
        force(compiled=kind != 2, products=kind == 3)

    return choose


def reached(backend, stages, ran):
    """What a run of the default length must have reached."""
    assert set(stages) >= {"products", "gram", "bounded", "householder", "lapack"}
    if backend == "cpu":
        assert ran >= {"products", "gram", "gram_in_lanes", "bounded", "householder", "extended"}


@pytest.mark.parametrize("half", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_converged_means_right(backend, half, any_route, stages, ran):
    few = backend == "cuda"  # each emulated variant takes seconds to compile
    dtypes, sizes = "fd" if few else "ffddFD", [4, 12] if few else [1, 2, 3, 4, 6, 9, 13, 20, 28]
    seen, wrong = Counter(), []
    for seed in range(half, int(CASES * SHARE[backend]), 2):
        A, b, options = random_case(seed, dtypes, sizes)
        any_route(seed)
        *system, _ = in_a_group(np.random.default_rng([seed, 2]), A, b, options)
        result = lstsq(*system, backend=backend, on_failure="ignore", **options)
        outcome = Status(result.status[-1]).name
        if result.converged[-1]:
            outcome = verdict(A, b, options, result.x[-1], result.rank[-1])
        seen[outcome] += 1
        wrong += [seed] * (outcome == "wrong")
    print(backend, dict(seen))
    assert not wrong
    assert seen["right"] >= 0.9 * seen.total() - 1
    if SHARE[backend] >= 0.1:
        reached(backend, stages, ran)
    assert backend != "cpu" or ran >= {"wide_gram", "wide_gram_in_lanes"}


@pytest.mark.parametrize("seed", [112178, 114548, 117340])
def test_rare_cases_with_bounds(backend, seed):
    """Two have a direction at the level of rounding, and one a tiny unknown beyond its bound.

    Whether that direction counts towards the rank depends on the LAPACK that made the matrix.
    """
    A, b, options = random_case(seed, "ffddFD", [1, 2, 3, 3, 4, 4, 6, 6, 9])
    result = lstsq(A, b, backend=backend, on_failure="ignore", **options)
    assert result.converged or (result.status == Status.STALLED and seed != 117340)
    assert not result.converged or verdict(A, b, options, result.x, result.rank) != "wrong"
    lo, hi = options["bounds"]
    best = oracle.true_residual(
        A, b, np.clip(optimize.lsq_linear(A, b, (lo, hi + (lo == hi)), "bvls").x, lo, hi)
    )
    assert oracle.true_residual(A, b, result.x) <= 1.001 * best + 1e-6


def with_more_options(seed):
    """A case with weights, a penalty or constraints, and the plain rows that mean the same.

    The roots of the weights are small integers times powers of two, so those rows are exact.
    """
    A, b, _ = random_case(seed, "fd", [2, 3, 4, 6, 9])
    rng, (m, n) = np.random.default_rng([seed, 1]), A.shape
    A, b = (v.astype("f").astype(A.dtype) for v in (A, b))
    roots = rng.integers(0, 8, m) * 2.0 ** rng.integers(-6, 6, m)
    options, rows, targets = {"weights": roots**2}, [roots[:, None] * A], [roots * b]
    sizes = 2.0 ** np.frexp(np.abs(A).max(axis=0))[1]
    if rng.random() < 0.4:
        L = rng.integers(-2, 3, (n - 1, n)) * sizes
        options |= {"penalty": L, "damp": 2.0 ** rng.integers(-12, 4)}
        rows, targets = [*rows, options["damp"] * L], [*targets, np.zeros(n - 1)]
    if rng.random() < 0.4:
        c = rng.integers(1, 4, (rng.integers(1, min(n, 3) + 1), n))
        c = np.vstack([c, c[0] + c[-1]] if rng.random() < 0.3 else [c]) * sizes  # a redundant row
        d = c / sizes @ rng.integers(0, 3, n) * 2.0 ** np.frexp(np.abs(b).max())[1]
        options["equality"] = c, d
        rows, targets = [*rows, 2.0**200 * c], [*targets, 2.0**200 * d]
    if rng.random() < 0.3:
        options["bounds"] = np.zeros(n), np.full(n, np.inf)
    return A, b, options, np.vstack(rows), np.concatenate(targets)


def is_right_with_options(x, rank, options, rows, targets):
    """None if the rank decision dropped a direction, which the first test judges."""
    n, true_rank, bounds = len(x), oracle.rational(rows).rref()[1], options.get("bounds")
    if rank != true_rank:
        return None if rank < true_rank else False
    exact = oracle.minimiser(rows, targets)
    if bounds and (exact < 0).any():
        if true_rank < n:  # any minimiser will do
            rows, targets = (
                np.vstack([rows, 2.0**-300 * np.eye(n)]),
                np.append(targets, 2.0**-300 * x.astype(float)),
            )
        exact = oracle.bounded_minimiser(rows, targets, *bounds, x)
    if np.abs(exact).max() < 1e-40:
        return (
            np.abs(rows[: len(options["weights"])] @ x).max()
            <= 1e-9 * np.abs(targets[: len(options["weights"])]).max()
        )
    if oracle.error(x, exact) <= oracle.PROMISED[x.dtype.char]:
        return True
    plain = (v.astype(x.dtype) for v in (rows, targets))
    return not options.keys() & {"equality", "bounds"} and oracle.keeps_the_promise(
        x, exact, *plain
    )


@pytest.mark.slow
def test_converged_means_right_with_options_in_combination(backend, any_route, stages, ran):
    cases, wrong, judged = max(20, int(CASES * SHARE[backend]) // 3), [], 0
    for seed in range(cases):
        A, b, options, rows, targets = with_more_options(seed)
        any_route(seed)
        *system, given = in_a_group(np.random.default_rng([seed, 2]), A, b, options)
        result = lstsq(*system, backend=backend, on_failure="ignore", **given)
        if result.converged[-1]:
            is_right = is_right_with_options(result.x[-1], result.rank[-1], options, rows, targets)
            wrong, judged = (
                wrong + [seed] * (is_right is not None and not is_right),
                judged + (is_right is not None),
            )
    print(backend, judged, "of", cases)
    assert not wrong and judged >= 0.8 * cases
    if backend == "cpu":
        reached(backend, stages, ran)


def test_a_least_norm_answer_on_its_bounds_is_kept(backend):
    """Rounding puts some of its zeros outside, and another minimiser is 10⁹ times as long."""
    A, b, options, rows, targets = with_more_options(1878)
    result = lstsq(A, b, backend=backend, undetermined="least-norm", **options)
    assert result.converged and result.rank == 8
    assert oracle.error(result.x, oracle.minimiser(rows, targets)) <= 1e-9


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(30215, id="a short column that C determines"),
        pytest.param(86840, id="C holds the least norm on a bound"),
        pytest.param(171018, id="the same with b = 0"),
        pytest.param(524107, id="redundant rows hold an unknown on its bound"),
        pytest.param(1021792, id="rows of C that A's units make nearly parallel"),
        pytest.param(1404217, id="the least norm on a bound, for a short column"),
        pytest.param(3002547, id="a redundant row, and an x that is right to 1e-12"),
        pytest.param(3008734, id="a redundant row, and x = 0"),
        pytest.param(545499, id="redundant rows, and columns 1e12 apart"),
    ],
)
def test_rare_cases_with_constraints(backend, seed):
    A, b, options, rows, targets = with_more_options(seed)
    *system, given = in_a_group(np.random.default_rng([seed, 2]), A, b, options)
    result = lstsq(*system, backend=backend, on_failure="ignore", **given)
    # Where C alone holds x on a bound, the least change to C moves x far, so a check may fail.
    assert result.converged[-1] or seed in (86840, 171018, 1404217)
    assert is_right_with_options(result.x[-1], result.rank[-1], options, rows, targets)


def test_a_refinement_that_diverges_is_not_accepted(host, any_route, stages):
    """One row is 8,000 times the others, and the condition number is 6e16."""
    A = np.ones((6, 6)) + np.diag([0, 1e-4, 1e-4, 1e-4, 1e-11, 0])
    any_route(4)
    for seed in range(40):
        rng = np.random.default_rng(seed)
        own = A + 1e-13 * rng.standard_normal(A.shape)
        own[0] *= 8000
        result = lstsq(own, b := own @ rng.standard_normal(6), backend=host, on_failure="ignore")
        assert not result.converged or verdict(own, b, {}, result.x, result.rank) != "wrong"
    A, b, options = random_case(54124, "ffddFD", [1, 2, 3, 4, 6, 9, 13, 20, 28])
    result = lstsq(A, b, backend=host, on_failure="ignore", **options)
    assert not result.converged or verdict(A, b, options, result.x, result.rank) != "wrong"
    assert "lapack" in stages


def test_the_judge_rejects_what_sweeps_call_converged(cpu):
    A, b = np.float32([[1, 1], [1, 1], [0, 1e-3]]), np.float32([1, 3, 5e-3])
    assert verdict(A, b, {}, np.float32([-0.01, 2.01]), 2) == "wrong"
    assert verdict(A, b, {}, np.float32([1, 1]), 1) == "wrong"
    assert verdict(A, b, {}, np.float32([np.nan, 5]), 2) == "wrong"
    assert verdict(A, b, {}, np.float32([-3, 5]), 2) == "right"
