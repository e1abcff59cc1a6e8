"""CONVERGED means right, whichever stage ends a chain: random calls against exact answers.

GPUKACZ_CASES sets how many the cpu backend gets, and GPUKACZ_FIRST_CASE the seed of the first.
"""

import os
from collections import Counter

import numpy as np
import oracle
import pytest
from exact_fit import ExactFit
from random_calls import MATRICES, PAIRS, random_call
from scipy import linalg, sparse

from gpukacz import Status, _plan, lstsq

CASES = int(os.environ.get("GPUKACZ_CASES", "700"))
FIRST = int(os.environ.get("GPUKACZ_FIRST_CASE", "0"))
SHARE = {"cpu": 1, "numpy": 0.15, "cupy": 0.02, "cuda": 0.01}
RUNGS = {
    "products",
    "gram",
    "bounded",
    "householder",
    "extended",
    "lapack",
    "lu",
    "cholesky",
    "augmented",
    "lsmr",
}
COMPILED_RUNGS = {"banded", "extended_banded", "dependent"}


def own(values, k, ndim):
    return values[k] if np.ndim(values) > ndim else values


def as_real(v):
    return np.r_[v.real, v.imag] if np.iscomplexobj(v) else v


class Chain:
    """One chain of a call as real rows with weights, and what the call has returned for it."""

    def __init__(self, call, result, k):
        options, A, b = call.options, call.A[k], call.b[k]
        self.call, self.dtype, self.parts = call, A.dtype, 1 + np.iscomplexobj(A)
        self.found = {name: v[k] for name, v in vars(result).items() if isinstance(v, np.ndarray)}
        w = own(options.get("weights", np.ones(len(b))), k, 1).astype(float) * ~np.isnan(b)
        self.given_weights = np.tile(w, self.parts)
        w = w * self.found["weights"] if "loss" in options else w
        self.damp = float(self.found.get("damp", own(options.get("damp", 0), k, 0)))
        A, b = oracle.as_real(A.astype(np.promote_types(A.dtype, float)), np.nan_to_num(b))
        self.data = A, b.astype(float)
        L = options["penalty"].toarray() if "penalty" in options else np.eye(call.A.shape[2])
        L = np.kron(np.eye(self.parts), L)[: A.shape[1] * 2 * (self.damp > 0)]
        rows, b = np.r_[A, L], np.r_[b, np.zeros(len(L))]
        self.constraints = options.get("equality")
        if self.constraints:
            C, d = self.constraints
            self.constraints = oracle.as_real(C.astype(self.dtype), d.astype(self.dtype))
        w = np.r_[np.tile(w, self.parts), np.full(len(L), self.damp**2)]
        self.fit, self.n = ExactFit(rows, w, b, self.constraints), A.shape[1]
        x0 = own(options.get("x0", np.zeros(call.A.shape[2], self.dtype)), k, 1)
        self.x0 = as_real(x0) * (self.damp == 0 or "penalty" in options)
        self.x = as_real(self.found["x"]).astype(float)

    def has_dropped_a_direction(self):
        """One that is within the threshold for rank, so that the exact answer is another."""
        found, fit = self.found, self.fit
        rank = found["rank"] * self.parts if found["rank"] >= 0 else fit.rank - 1
        if rank >= fit.rank:
            return False
        rows = fit.rows[fit.weights > 0]
        rows = rows if self.constraints is None else np.r_[rows, self.constraints[0]]
        eps, weakest = (
            np.finfo(float if self.damp and "penalty" in self.call.options else self.dtype).eps,
            [],
        )
        for scaled in rows, fit.weights[:, None] ** 0.5 * fit.rows:
            values = linalg.svdvals(scaled / (np.linalg.norm(scaled, axis=0) + 1e-300))
            weakest.append(np.r_[values, np.zeros(self.n)][rank])
        return min(weakest) <= 4 * self.n * eps

    def exact(self):
        x = self.fit.minimiser(self.x0)
        lo, hi = self.call.options.get("bounds", (-np.inf, np.inf))
        self.meets_a_bound = not np.all((lo <= x) & (x <= hi))
        if not self.meets_a_bound:
            return x
        return self.fit.bounded_minimiser(lo, hi, np.clip(np.nan_to_num(self.x), lo, hi))

    def moves_clearly(self, unknowns):
        """Whether the null space moves one of them by more than the data's rounding explains."""
        rows, rank = self.fit.rows[self.fit.weights > 0], self.fit.rank
        if not unknowns.any() or not rank:
            return unknowns.any()

        def does_in(scaled):
            scaled = scaled if self.constraints is None else np.r_[scaled, self.constraints[0]]
            _, values, turn = linalg.svd(scaled / (np.linalg.norm(scaled, axis=0) + 1e-300))
            noise = 100 * self.n * np.finfo(self.dtype).eps / values[min(rank, len(values)) - 1]
            return np.abs(turn[rank:, unknowns]).max() > noise

        return does_in(rows) and does_in(self.fit.weights[:, None] ** 0.5 * self.fit.rows)

    def lapacks_error(self, exact):
        roots = self.fit.weights**0.5
        real = np.finfo(self.dtype).dtype
        rows, b = (roots[:, None] * self.fit.rows).astype(real), (roots * self.fit.b).astype(real)
        return oracle.error(linalg.lstsq(rows, b, lapack_driver="gelsy")[0], exact)

    def faults(self):
        """The promises that this converged chain breaks."""
        found, fit, options, eps = self.found, self.fit, self.call.options, np.finfo(self.dtype).eps
        exact = self.exact()
        variances, is_marked = fit.variances(), np.tile(np.isnan(found["x"]), self.parts)
        if "undetermined" in options and not self.meets_a_bound and "bounds" not in options:
            is_missed = np.isinf(variances) & ~is_marked
            if (is_marked & np.isfinite(variances)).any() or self.moves_clearly(is_missed):
                yield "NaN"
        x = np.where(is_marked, exact, self.x)
        error, allowed = oracle.error(x, exact), oracle.PROMISED[self.dtype.char.lower()]
        norms = (fit.weights @ fit.rows**2) ** 0.5
        size = (fit.weights @ fit.b**2) ** 0.5 + norms @ np.abs(exact)
        if "loss" in options:  # its weights are rounded, which only a clear fit does not feel
            yield from ["x"] * bool(found["condition"] < 30 and not error <= allowed)
            return
        is_nothing = np.abs(x - exact).max() <= allowed * eps * (
            size / (norms.max() or 1) + np.abs(self.x0).max()
        )
        if not (error <= allowed or is_nothing or error <= 10 * self.lapacks_error(exact)):
            yield "x"
        if not error <= found["error"] + 2.0**-53:
            yield "error"
        least, level = fit.residual(), (4 if eps > 1e-10 else 32) * eps * size
        dof = (
            np.count_nonzero(fit.weights)
            - fit.rank
            + (len(self.constraints[0]) if self.constraints else 0)
        )
        if least > level + 1e-100 and dof > 0 and not (self.damp or self.meets_a_bound):
            stderr, is_known = least * (variances / dof) ** 0.5, np.isfinite(variances)
            last_bits = 4 * eps * np.tile(np.abs(np.nan_to_num(found["x"])), self.parts)
            free = (
                ExactFit(fit.rows, fit.weights, fit.b).variances()
                if self.constraints
                else variances
            )
            if not (
                np.abs(x - exact) <= np.maximum(least * (free / dof) ** 0.5 / 10, last_bits)
            ).all():
                yield "noise"
            if "uncertainty" in options:
                bars = np.tile(found["stderr"], self.parts) / self.parts**0.5
                is_right = np.isclose(
                    bars, stderr, 1e-3 + level / least, 1e-6 * stderr[is_known].max(initial=0)
                )
                is_false = self.moves_clearly(~is_known & ~np.isnan(bars))
                if found["dof"] * self.parts != dof or is_false or not is_right[is_known].all():
                    yield "error bars"
        if not is_marked.any():
            data = ExactFit(self.data[0], self.given_weights, self.data[1])
            r_norm, b_norm = data.residual(x), data.residual(0 * x) or 1
            # An operator has no more digits to give than its own products.
            rounding = max(
                level, (1e5 if self.call.matrix == "operator" else 1e3) * 2.0**-52 * size
            )
            if not abs(found["residual"] * b_norm - r_norm) <= (
                2e-5 * r_norm if r_norm > rounding else rounding
            ):
                yield "residual"


def outcomes(call, backend):
    with _plan.forced(**call.route):
        result = lstsq(call.given, call.b, backend=backend, on_failure="ignore", **call.options)
    for k, status in enumerate(result.status):
        if status != Status.CONVERGED:
            yield Status(status).name
            continue
        chain = Chain(call, result, k)
        if chain.found["rank"] * chain.parts > chain.fit.rank:
            yield "wrong rank"
        elif faults := list(chain.faults()):
            yield "truncated" if chain.has_dropped_a_direction() else f"wrong {', '.join(faults)}"
        else:
            yield "right"


@pytest.mark.parametrize("half", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_converged_means_right(backend, half, stages):
    seen, wrong, drawn = Counter(), {}, set()
    for seed in range(FIRST + half, FIRST + int(CASES * SHARE[backend]), 2):
        call = random_call(seed)
        drawn |= {call.matrix, call.names}
        for outcome in outcomes(call, backend):
            seen[outcome] += 1
            wrong |= {seed: outcome} if outcome.startswith("wrong") else {}
    print(backend, dict(seen), dict(Counter(stages)))
    assert not wrong
    assert seen["right"] >= 0.85 * seen.total() - 2
    if backend == "cpu":
        assert set(stages) >= RUNGS | COMPILED_RUNGS and drawn >= {*MATRICES, *PAIRS}
    elif backend == "numpy":
        assert set(stages) >= RUNGS - {"lu"}


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(208544, id="an iteration meets a direction just above rcond"),
        pytest.param(210320, id="a weak direction hides in a large null space"),
        pytest.param(209332, id="one of many minimisers touches a bound"),
        pytest.param(231974, id="b is 0, with a penalty and x0"),
        pytest.param(231057, id="lanes are on different systems of row sweeps"),
    ],
)
def test_rare_calls(cpu, seed):
    assert set(outcomes(random_call(seed), "cpu")) <= {"right", "STALLED"}


@pytest.mark.parametrize("form", ["gram", "householder", "banded", "lsmr"])
@pytest.mark.parametrize("dtype", "fd")
def test_no_chain_converges_on_a_bound_beyond_the_promise(host, rng, force, stages, form, dtype):
    """The conditions rise so slowly that some chain's bound falls just below any limit."""
    routes = dict(
        gram=dict(products=True),
        householder=dict(gram=False),
        banded=dict(sparsity=True),
        lsmr=dict(sparsity=False, dense=False),
    )
    force(**routes[form])
    errors = []
    for gap in np.geomspace(1, np.finfo(dtype).eps ** 0.7, 40):
        A = rng.standard_normal((20, 3))
        A[:, 2] = A[:, 1] + gap * A[:, 2]
        b = (A.sum(axis=1) + rng.standard_normal(20) * gap).astype(dtype)
        given = (
            A.astype(dtype)
            if form in ("gram", "householder")
            else sparse.csr_array(A.astype(dtype))
        )
        result = lstsq(given, b, backend=host, on_failure="ignore")
        errors += [result.error] * bool(result.converged)
    assert len(errors) > 20 and max(errors) <= 1.002 * oracle.PROMISED[dtype]


@pytest.mark.parametrize(
    "route", [{}, dict(products=True), dict(compiled=False), dict(sparsity=True)]
)
@pytest.mark.parametrize("dtype", "fd")
def test_the_threshold_for_rank_is_where_the_manual_says(backend, rng, force, route, dtype):
    force(**route)
    basis, rcond = np.linalg.qr(rng.standard_normal((30, 3)))[0], 4 * 3**0.5 * np.finfo(dtype).eps
    for factor, rank in (3, 3), (1 / 3, 2):
        A = (basis @ [[1, 1, 0], [0, factor * rcond, 0], [0, 0, 1]]).astype(dtype)
        given = sparse.csr_array(A) if "sparsity" in route else A
        assert lstsq(given, A[:, 2], backend=backend, on_failure="ignore").rank == rank
