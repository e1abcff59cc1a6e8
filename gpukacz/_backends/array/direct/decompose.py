"""Makes the Decomposition of one dense matrix, on the host and in double.

Nothing rests on how its directions were found. Their images are computed afterwards, and what
those lack in orthogonality goes into the bound on the error in x.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...._arrays import Array, to_numpy
from ...._headers import by_precision, constant
from ...._matrices import Dense
from ...._matrices.decomposition import Decomposition, Spectrum
from ...._matrices.standard_form import Penalty, standard_form
from ...._methods import LAPACK
from ...._monitor import Monitor
from ...._numbers import SPLITTING_GAIN, abs2, adjoint, normaliser, precise_product, wide
from ...._operand import Operand
from ...._problem.problem import Problem
from ...._stage import Stage
from .columns import ScaledColumns
from .factorisation import Factorisation
from .inputs import Chunk
from .judge import has_full_rank, is_null_vector_noise

PRODUCT_ROUNDINGS, PLAIN_IMAGES = constant("kProductRoundings"), by_precision("kPlainImages")
CHOLESKY_CONDITION, EIGEN_CONDITION = (
    constant("kCholeskyCondition"),
    by_precision("kEigenCondition"),
)
CLEAR_PIVOT = constant("kClearPivot")
LARGEST_SQUARE = by_precision("kLargestSquare")[0]
_EPS = float(np.finfo(float).eps)


def decomposition(problem: Problem, stage: Stage) -> Decomposition | None:
    """Of a shared A, with any shared weights, penalty and C. None if there is no such thing.

    The matrix keeps the last one with damping, and the last one without.
    """
    is_damped, penalty = problem.damp is not None, problem.penalty
    weights, c = (
        None if v is None else wide(to_numpy(v.take((), range(1)).values[0]))
        for v in (problem.weights, problem.c)
    )
    key = (
        stage.rcond,
        problem.dtype,
        stage.uncertainty == "covariance",
        penalty and penalty.fingerprint(),
        *(None if v is None else v.tobytes() for v in (weights, c)),
    )

    def make() -> Decomposition | None:
        with np.errstate(all="ignore"):
            try:
                return _Builder(problem, stage, weights).build(is_damped, c)
            except np.linalg.LinAlgError:
                return None

    return problem.a.kept.get(("decomposition", is_damped), make, key)


def _inverse_factor(gram: Array) -> Array:
    """The upper triangular W with Wᴴ gram W = I."""
    # Not by SciPy, whose own BLAS threads would then spin beside NumPy's.
    return np.linalg.inv(adjoint(np.linalg.cholesky(gram)))


def _squares(v: Array) -> Array:
    return np.einsum("ij,ij->j", v, v.conj()).real


def _overlaps(gram: Array, rank: Array) -> Array:
    """The squared overlaps of each vector with those of higher `rank`, these at unit length."""
    later = (rank[None, :] > rank[:, None]) & (gram.diagonal().real > 0)
    return 2 * np.where(later, abs2(gram) / gram.diagonal().real, 0).sum(axis=1)


class _Builder:
    def __init__(self, problem: Problem, stage: Stage, weights: Array | None) -> None:
        self.problem, self.stage, self.weights = problem, stage, weights
        self.roots = None if weights is None else weights.real**0.5
        self.unweighted = problem.a.on_host(np.promote_types(problem.dtype, float))
        if self.roots is not None:
            self.unweighted = np.where(self.roots[:, None] > 0, self.unweighted, 0)
        self.a = np.ascontiguousarray(self.weighed(self.unweighted))
        self.m, self.n = self.a.shape
        self.squared_norms = _squares(self.a)
        self.rounding = _EPS * PRODUCT_ROUNDINGS * (self.m**0.5 + self.n**0.5)
        self.determined: Any = True

    def weighed(self, rows: Array) -> Array:
        return rows if self.roots is None else self.roots[:, None] * rows

    def build(self, is_damped: bool, c: Array | None) -> Decomposition | None:
        counted = (
            self.squared_norms[self.a.any(axis=0)]
            if not self.squared_norms.all()
            else self.squared_norms
        )
        if not (
            counted.size and counted.min() > 1 / LARGEST_SQUARE and counted.max() < LARGEST_SQUARE
        ):
            return None
        v, u, spectrum = self.damped() if is_damped else self.undamped()
        rank, pinned = v.shape[1], None
        if c is not None:
            if rank < self.n or len(c) > rank:
                return None
            v, u, spectrum, pinned = self.constrained(c, v, u, spectrum)
        free = v[:, : rank - (0 if c is None else len(c))]
        unknown = np.where(self.determined, 1, np.nan) * np.ones(self.n)
        covariance = None
        if self.stage.uncertainty == "covariance":
            covariance = free @ adjoint(free) * unknown * unknown[:, None]
        return Decomposition(
            self.a,
            np.ascontiguousarray(adjoint(u)),
            np.ascontiguousarray(v),
            np.array(spectrum),
            self.squared_norms,
            covariance,
            _squares(free.T) * unknown,
            self.roots,
            pinned,
            self.m if self.roots is None else int(np.count_nonzero(self.roots)),
            rank,
        )

    def images(self, v: Array, sizes: Array) -> tuple[Array, Array]:
        """A V, and the squared errors of its columns. `sizes` are their expected squared norms."""
        errors = self.rounding**2 * self.m**-0.5 * (self.squared_norms @ abs2(v))
        if (errors <= PLAIN_IMAGES[self.stage.single] ** 2 * sizes).all():
            return self.a @ v, errors
        scales = normaliser(self.squared_norms**0.5)
        first, second = precise_product(self.unweighted * scales, v / scales[:, None])
        return self.weighed(first + second), errors * SPLITTING_GAIN**2

    def spectrum(self, v: Array, data: Array, errors: Array, leak: Array) -> Spectrum:
        nothing, squares = np.zeros(len(data)), abs2(v)
        errors = errors + self.rounding**2 * data
        conditions = self.squared_norms @ squares
        return Spectrum(
            data, nothing, errors, nothing, squares.sum(axis=0), conditions, nothing, leak
        )

    def undamped(self) -> tuple[Array, Array, Spectrum]:
        v, leak = self.by_gram(), 0.0
        if v is None:
            v, leak = self.by_clear_rank() or self.by_rank_decision()
        k = v.shape[1]
        u, errors = self.images(v, np.ones(k))
        gram = adjoint(u) @ u
        if np.abs(gram - np.eye(k)).max() > PLAIN_IMAGES[self.stage.single] / 16:
            again = _inverse_factor(gram)
            v, u, errors = v @ again, u @ again, errors @ abs2(again)
            gram = adjoint(u) @ u
        errors = errors + abs2(gram - np.eye(k)).sum(axis=0)
        return v, u, self.spectrum(v, np.ones(k), errors, leak**2 * _squares(v))

    def by_gram(self) -> Array | None:
        """Directions from the Cholesky factor, if it shows full rank beyond doubt."""
        try:
            v = _inverse_factor(adjoint(self.a) @ self.a) if self.m >= self.n else None
        except np.linalg.LinAlgError:
            return None
        condition = np.inf if v is None else (self.squared_norms @ abs2(v)).sum() ** 0.5
        return v if self.is_clear(condition) else None

    def is_clear(self, condition: float) -> bool:
        return condition < CHOLESKY_CONDITION and has_full_rank(self.stage, condition)

    def by_clear_rank(self) -> tuple[Array, float] | None:
        """As the next, if the rank is beyond doubt in the sense of kernels/direct/dependent.h."""
        scales, rcond = normaliser(self.squared_norms**0.5), self.stage.rcond
        a, unweighted = self.a * scales, self.unweighted * scales
        gram = adjoint(a) @ a
        try:  # with the shift, a dependent column has a tiny pivot and harms no later one
            shifted = np.linalg.cholesky(gram + np.eye(self.n) * CLEAR_PIVOT / 1000)
            is_free = abs2(shifted.diagonal()) > CLEAR_PIVOT
            free = _inverse_factor(gram[is_free][:, is_free])
        except np.linalg.LinAlgError:
            return None
        w, null = np.zeros((self.n, len(free)), a.dtype), np.eye(self.n, dtype=a.dtype)[:, ~is_free]
        w[is_free], condition = free, 2 * np.linalg.norm(free)
        if self.m < self.n or is_free.all() or not self.is_clear(condition):
            return None
        step = gram @ null
        for _ in range(2):
            null = null - w @ (adjoint(w) @ step)
            left = self.weighed(sum(precise_product(unweighted, null)))
            step = adjoint(a) @ left
        left, rows = left - a @ (w @ (adjoint(w) @ step)), np.abs(a).max(axis=1)
        unsure = _EPS * SPLITTING_GAIN * self.n * np.abs(null).max(axis=0)
        rcond *= rows[rows > 0].min() / rows.max()  # as the lightest row has it
        if not (_squares(left) ** 0.5 + unsure <= rcond / 2).all():
            return None
        self.determined = is_null_vector_noise(rcond, np.abs(null).max(axis=1), condition)
        w, basis = scales[:, None] * w, np.linalg.qr(scales[:, None] * null)[0]
        v = w - basis @ (adjoint(basis) @ w)
        spread = self.squared_norms.sum() * _squares(w).sum() * (_squares(w) / _squares(v)).max()
        return v, self.rounding * spread**0.5

    def by_rank_decision(self) -> tuple[Array, float]:
        """Directions of least norm, and the share of each that may lie in the null space."""
        dtype, given = self.a.dtype, self.problem
        b, weights = (
            Operand(np.zeros(self.m), 1, dtype),
            given.weights and Operand(self.weights, 1, dtype),
        )
        problem = Problem(
            (), dtype, Dense(Operand(self.unweighted, 2, dtype)), b, given.seed, weights=weights
        )
        chunk = Chunk(
            np, problem, self.stage._replace(recipe=LAPACK), Monitor(0, False, None), 0, 1
        )
        factor = Factorisation(columns := ScaledColumns(chunk), chunk.b)
        rank = factor.rank.item()
        if not (rank and factor.complete.item()):
            raise np.linalg.LinAlgError
        self.determined = factor.basis.determined[0, :, 0]
        v = (
            factor.solve(np.eye(rank, dtype=dtype)[None], np.zeros((1, self.n, rank), dtype))[0]
            * normaliser(columns.largest).item()
        )
        size = np.linalg.norm(columns.norms / columns.units)
        return v, (rank < self.n) * self.rounding * size * factor.inverse_norm.item()

    def constrained(
        self, c: Array, v: Array, u: Array, spectrum: Spectrum
    ) -> tuple[Array, Array, Spectrum, Array]:
        """Turns the directions, so that C sees only the last of them."""
        count = len(c)
        q, r = np.linalg.qr(adjoint(c @ v), "complete")
        turn, pinned = np.roll(q, -count, axis=1), np.tril(adjoint(np.linalg.inv(r[:count])))
        blur = self.rounding * np.linalg.norm(np.abs(pinned) @ np.abs(c) @ np.abs(v))
        errors = np.full(self.n, spectrum.data_error.mean() + blur**2 / self.n)
        return (
            v @ turn,
            u @ turn,
            self.spectrum(v @ turn, spectrum.data, errors, spectrum.leak),
            pinned,
        )

    def damped(self) -> tuple[Array, Array, Spectrum]:
        given = self.problem.penalty
        penalty = given and given.on_host(self.problem.dtype).astype(self.a.dtype)
        v, values = self.singular_directions(penalty)
        for is_last in False, False, True:
            u, errors = self.images(v, np.where(values > 0, values**2, np.inf))
            k = v if penalty is None else penalty @ v
            data, seen = adjoint(u) @ u, adjoint(k) @ k
            sizes, penalties = data.diagonal().real, seen.diagonal().real
            # An overlap counts against whichever of the two directions a damping weakens more.
            rank = np.argsort(np.argsort(sizes / penalties))
            overlaps = _overlaps(data, rank)
            if (
                is_last
                or (overlaps <= PLAIN_IMAGES[self.stage.single] ** 2 * sizes)[values > 0].all()
            ):
                break
            # An SVD rounds away the tiny entries of V, which matter beside a huge column.
            is_stronger = (rank[:, None] > rank) & (values > 0)[:, None]
            v = v - v @ np.where(is_stronger, data / sizes[:, None], 0)
        leak = 0 * sizes if v.shape[1] == self.n else self.rounding**2 * sizes.max() / sizes
        found = self.spectrum(v, sizes, errors + overlaps, leak)
        conditions = found.length if penalty is None else _squares(penalty) @ abs2(v)
        return (
            v,
            u,
            found._replace(
                penalty=penalties,
                penalty_error=_overlaps(seen, -rank) + self.rounding**2 * self.m**-0.5 * conditions,
                penalty_condition=conditions,
            ),
        )

    def singular_directions(self, penalty: Array | None) -> tuple[Array, Array]:
        """With the norms of their images."""
        if penalty is None and self.m >= self.n:
            squares, v = np.linalg.eigh(adjoint(self.a) @ self.a)
            if squares[0] * EIGEN_CONDITION[self.stage.single] ** 2 > squares[-1]:
                return v, squares**0.5
        split = None if penalty is None else Penalty.of(penalty)
        r: Array = self.a if penalty is None or self.m <= self.n else np.linalg.qr(self.a, "r")
        _, (values,), (v,) = standard_form(r[None], split, self.stage.rcond)
        if penalty is not None and v.shape[1] < self.n:
            raise np.linalg.LinAlgError  # neither A nor L sees some direction
        return v, np.pad(np.where(np.isinf(values), 1, values), (0, v.shape[1] - len(values)))
