"""A converged lstsq is right about x at real sizes, where the answer is known by construction.

The data is small integers times powers of two, so b is exact. Each row comes twice, with residuals
of opposite sign, so the gradient vanishes. A few more rows then give it what the options need.
GPUKACZ_LARGE_CASES sets how many cases the cpu backend gets.
"""

import os
from collections import Counter

import numpy as np
import oracle
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from test_hard_answers import differences
from test_large import effects

from gpukacz import Status, lstsq, prepare

CASES = int(os.environ.get("GPUKACZ_LARGE_CASES", "48"))
FIRST = int(os.environ.get("GPUKACZ_FIRST_CASE", "0"))
SHAPES = [(300, 33), (200, 64), (700, 40), (600, 130), (3000, 70), (20_000, 12), (60_000, 5)]
LARGEST = [(1_000_000, 3), (1_000_000, 9), (1300, 600), (2000, 300), (10_000, 100), (5000, 200)]


def design(rng, m, n, single):
    """A, and a map to an x of least norm from one with an entry for each independent column."""
    kind, spread = rng.choice(["plain", "collinear", "offsets", "dummies", "dependent"]), np.eye(n)
    A = rng.integers(-4, 5, (m, n)) * 1.0
    if kind == "collinear":
        for j in range(1, min(n, 4)):
            A[:, j] = np.sign(A[:, j]) + A[:, 0] * 2.0 ** rng.integers(2, 12 if single else 30)
    if kind == "offsets":
        A[:, 0], A[:, 1:3] = 1, A[:, 1:3] + 2.0 ** rng.integers(2, 13 if single else 30)
    if kind == "dummies":
        A[:, :-1], A[:, -1] = rng.permutation(m)[:, None] % (n - 1) == np.arange(n - 1), 1
        spread = np.vstack([np.eye(n - 1), np.ones(n - 1)])
    if kind == "dependent":
        rank = n - rng.integers(1, n // 3 + 1)
        parts = (
            np.eye(rank)[rng.integers(rank, size=n - rank)] - np.eye(rank)[rng.integers(rank)] * 2
        )
        A[:, rank:], spread = A[:, :rank] @ parts.T, np.vstack([np.eye(rank), parts])
    return A, spread


def large_case(seed):
    rng = np.random.default_rng(seed)
    (m, n), dtype = rng.choice(LARGEST if seed % 8 == 0 else SHAPES), rng.choice(["f", "d"])
    chains = rng.choice(
        [1, 3, 40, 700][: 1 + (m * n < 10**6) + (m * n < 2 * 10**6) + (m * n < 60_000)]
    )
    half, spread = design(rng, m // 2, n, dtype == "f")
    x = rng.integers(-3, 4, (chains, spread.shape[1])) @ spread.T
    x[:, -1] += (spread.shape[1] == n) * (~x.any(axis=1))
    wanted = {
        name for name in ("bounds", "equality", "damp", "weights", "gaps") if rng.random() < 0.25
    }
    options, rows, residuals = {}, [], []
    if "bounds" in wanted:  # enough of them to leave one minimiser
        held = (
            rng.random(n) < rng.choice([0.1, 0.7])
            if spread.shape[1] == n
            else np.arange(n) >= spread.shape[1] - 1
        )
        x, options["bounds"] = np.where(held, 0, np.abs(x) + 1), (0, None)
        rows, residuals = [np.eye(n)[held]], [-rng.integers(1, 4, (chains, held.sum()))]
    if "equality" in wanted:
        c = rng.integers(-2, 3, (rng.integers(1, 3), spread.shape[1])) @ spread.T
        c = np.vstack([c, c.sum(axis=0)] if rng.random() < 0.4 else [c])
        options["equality"] = c, x @ c.T
        rows, residuals = [*rows, c], [*residuals, rng.integers(-2, 3, (chains, len(c)))]
    if "damp" in wanted:
        penalty = (
            np.diff(np.eye(n), axis=0) if rng.random() < 0.5 and "bounds" not in wanted else None
        )
        options |= {"damp": 2.0 ** rng.integers(-3, 2), "penalty": penalty}
        rows.append(options["damp"] * (np.eye(n) if penalty is None else penalty))
        residuals.append(x @ rows[-1].T)
    noise = rng.integers(-8, 9, (chains, m // 2)) * rng.choice([0, 1, 64])
    A, residual = np.vstack([half, half, *rows]), np.hstack([noise, -noise, *residuals])
    b, rest = x @ A.T + residual, len(A) - m
    if "weights" in wanted:
        w = rng.uniform(0.5, 2, (rng.choice([1, chains]), m // 2)).astype("f") ** rng.choice(
            [1, 12]
        )
        options["weights"] = np.hstack([w, w, np.ones((len(w), rest), "f")])
    if "gaps" in wanted:
        gaps = rng.random((chains, m // 2)) < min(0.05, m / 2 / n / 200) * (
            spread.shape[1] == n or m > 40 * n
        )
        b[np.hstack([gaps, gaps, np.zeros((chains, rest), bool)])], options["nan_policy"] = (
            np.nan,
            "omit",
        )
    if not wanted & {"damp", "equality"} and spread.shape[1] == n and rng.random() < 0.3:
        units = 2.0 ** rng.integers(-20, 20, n)
        A, x = A * units, x / units
    assert np.array_equal(b.astype(dtype), b, equal_nan=True) and np.array_equal(A.astype(dtype), A)
    return A.astype(dtype), b.astype(dtype, order=rng.choice(["C", "F"])), x, options


def verdicts(seed, backend):
    A, b, x, options = large_case(seed)
    own = A[None].repeat(len(b), 0) if seed % 5 == 1 and len(b) * A.size < 10**7 else A
    result = lstsq(
        prepare(own) if seed % 7 == 3 else own, b, backend=backend, on_failure="ignore", **options
    )
    roots = np.broadcast_to(options.get("weights", 1), b.shape).astype(A.dtype) ** 0.5
    for k in range(len(b)):
        if not result.converged[k]:
            yield Status(result.status[k]).name
        elif oracle.error(result.x[k], x[k]) <= oracle.PROMISED[A.dtype.char] or (
            options.keys() <= {"weights"}
            and oracle.keeps_the_promise(result.x[k], x[k], roots[k, :, None] * A, roots[k] * b[k])
        ):
            yield "right" if oracle.error(result.x[k], x[k]) <= result.error[k] else "wrong"
        else:
            unit = A / np.linalg.norm(A.astype(float), axis=0)
            dropped = np.append(np.linalg.svd(unit, compute_uv=False), 1)[result.rank[k]]
            is_rounding = 1e-13 < dropped <= 4 * A.shape[1] * np.finfo(A.dtype).eps
            yield "truncated" if is_rounding else "wrong"
            return


@pytest.mark.slow
def test_converged_means_right_at_size(host, stages, ran):
    seen, wrong = Counter(), []
    for seed in range(FIRST, FIRST + (CASES if host == "cpu" else CASES // 4)):
        found = set(verdicts(seed, host))
        seen[min(found - {"right"}, default="right")] += 1
        wrong += [seed] * ("wrong" in found)
    print(host, dict(seen), wrong)
    assert not wrong and seen["right"] >= 0.8 * seen.total()
    if host == "cpu":
        assert set(stages) >= {"products", "gram", "bounded", "householder", "lapack"}
        assert ran >= {"products", "gram", "gram_in_lanes", "bounded"}


@pytest.mark.slow
def test_a_redundant_constraint_on_unknowns_that_are_0(cpu):
    assert set(verdicts(1948, cpu)) == {"right"}


def sparse_case(seed):
    """Like `large_case`. The sizes lie on both sides of where the plan changes its first stage."""
    rng = np.random.default_rng([seed, 32])
    kind, dtype = (
        rng.choice(["effects", "covariates", "scattered", "mesh", "wide"]),
        rng.choice(["f", "d"]),
    )
    n, chains = rng.choice([40, 300, 1500, 6000, 20_000]), rng.choice([1, 1, 6])
    if kind in ("effects", "covariates"):
        half = effects(
            rng, n, max(4, n // rng.choice([10, 100])), rng.choice([4, 30]), rng.choice([0.02, 1])
        )
        if kind == "covariates":
            first = rng.integers(-9, 10, (half.shape[0], 1)) + rng.choice([0, 2000])
            close = first * 2.0 ** rng.integers(1, 9) + rng.integers(-1, 2, first.shape)
            half = sparse.hstack([half[:, :n], first, close], "csr")
    elif kind == "mesh":
        side = int(n**0.5)
        bend, same = (
            differences(side, rng.integers(1, 3)) * 2.0 ** rng.integers(0, 16),
            sparse.identity(side),
        )
        seen = sparse.identity(side**2, format="csr")[rng.random(side**2) < 0.5]
        half = sparse.vstack([seen, sparse.kron(bend, same), sparse.kron(same, bend)], "csr")
    else:
        m = n // 3 if kind == "wide" else 3 * n
        entries = rng.integers(1, 5, 6 * m) * rng.choice([-1.0, 1], 6 * m)
        half = sparse.csr_array(
            (entries, (np.arange(6 * m) // 6, rng.integers(n, size=6 * m))), (m, n)
        )
    x = rng.integers(-3, 4, (chains, half.shape[1])) * 1.0
    if kind in ("effects", "wide", "scattered"):  # a combination of rows has the least norm
        x = (half.T @ rng.integers(-1, 2, (half.shape[0], chains))).T
    noise = rng.integers(-8, 9, (chains, half.shape[0])) * rng.choice([0, 1, 64])
    A, options = sparse.vstack([half, half], "csr"), {}
    if kind == "wide" and not noise.any():
        A, noise = half, noise[:, :0]
    b = (A @ x.T).T + np.pad(
        np.hstack([noise, -noise]), ((0, 0), (0, A.shape[0] - 2 * noise.shape[1]))
    )
    if rng.random() < 0.3 and A is not half:
        options["weights"] = np.tile(rng.uniform(0.1, 1, half.shape[0]).astype("f") ** 2, 2)
    dtype = dtype if np.array_equal(b.astype(dtype), b) else "d"
    return A.astype(dtype), b.astype(dtype), x, options


def has_rounding_covariates(A):
    """Whether the last two columns are parallel, within the threshold for rank."""
    pair = A[:, [-2, -1]].toarray().astype(float)
    weakest = np.linalg.svd(pair / np.linalg.norm(pair, axis=0), compute_uv=False)[-1]
    return weakest < 8 * A.shape[1] ** 0.5 * np.finfo(A.dtype).eps


def sparse_verdicts(seed, backend):
    A, b, x, options = sparse_case(seed)
    given = [A, A, prepare(A), aslinearoperator(A)][seed % 4]
    result = lstsq(given, b, backend=backend, on_failure="ignore", **options)
    for k, found in enumerate(map(oracle.error, result.x, x)):
        if not result.converged[k]:
            yield Status(result.status[k]).name
        elif not found <= result.error[k] and has_rounding_covariates(A):
            assert np.isinf(result.condition[k])  # which warns
            yield "truncated"
        else:
            yield (
                "right" if found <= min(oracle.PROMISED[A.dtype.char], result.error[k]) else "wrong"
            )


@pytest.mark.slow
def test_converged_means_right_for_large_sparse_matrices(cpu, stages):
    seen = {seed: set(sparse_verdicts(seed, cpu)) for seed in range(FIRST, FIRST + CASES // 2)}
    print(Counter(map(frozenset, seen.values())), Counter(stages))
    assert not [seed for seed, found in seen.items() if "wrong" in found]
    assert sum(found == {"right"} for found in seen.values()) >= 0.8 * len(seen)
    assert set(stages) >= {"cholesky", "lsmr"}
