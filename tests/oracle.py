"""Exact least squares in rational arithmetic, and LAPACK's answer as the yardstick."""

import decimal

import numpy as np
from flint import fmpq, fmpq_mat
from scipy import linalg, optimize

PROMISED = {"f": 1e-4, "d": 1e-9}


def as_real(A, *vectors):
    """A complex system as a real one of twice the size."""
    if A.dtype.kind != "c":
        return A, *vectors
    stacked = (np.concatenate([v.real, v.imag]) for v in vectors)
    return np.block([[A.real, -A.imag], [A.imag, A.real]]), *stacked


def rational(array):
    array = np.asarray(array, float)
    rows = array[:, None] if array.ndim == 1 else array
    return fmpq_mat(*rows.shape, [fmpq(*v.as_integer_ratio()) for v in rows.ravel().tolist()])


def _floats(column):
    return np.array([int(v.p) / int(v.q) for v in column.entries()])


def _nearest_minimiser(A, b, x0):
    """x0 plus the combination of A's rows that satisfies the normal equations."""
    gram = A.transpose() * A
    echelon, rank = gram.rref()
    if rank == 0:
        return x0
    rows = fmpq_mat(rank, A.ncols(), echelon.entries()[: rank * A.ncols()])
    reduced = rows * gram * rows.transpose()
    return x0 + rows.transpose() * reduced.solve(rows * (A.transpose() * (b - A * x0)))


def minimiser(A, b, x0=None):
    """The least-squares solution that is nearest to x0, correctly rounded."""
    x0 = np.zeros(A.shape[1], A.dtype) if x0 is None else x0
    x = _floats(_nearest_minimiser(*map(rational, as_real(A, b, x0))))
    return x[: A.shape[1]] + 1j * x[A.shape[1] :] if A.dtype.kind == "c" else x


def bounded_minimiser(A, b, lo, hi, guess):
    """For A of full column rank, by an exact active set. `guess` only saves time."""
    n, exact, rhs = A.shape[1], rational(A), rational(b)
    limits = [[None if np.isinf(v) else rational([v])[0, 0] for v in side] for side in (lo, hi)]
    x = rational(np.clip(guess, lo, hi))
    free = [j for j in range(n) if x[j, 0] not in (limits[0][j], limits[1][j])]
    while True:
        step = [fmpq(0)] * n
        if free:
            part = rational(A[:, free])
            found = (part.transpose() * part).solve(part.transpose() * (rhs - exact * x))
            for j, length in zip(free, found.entries(), strict=True):
                step[j] = length
        walls = [(limits[int(step[j] > 0)][j], j) for j in free if step[j] != 0]
        shares = [((wall - x[j, 0]) / step[j], j) for wall, j in walls if wall is not None]
        share, blocked = min([(fmpq(1), -1), *shares])
        x += fmpq_mat(n, 1, step) * share
        if blocked >= 0:
            free.remove(blocked)
            continue
        g = (exact.transpose() * (rhs - exact * x)).entries()
        inward = [j for j in range(n) if g[j] != 0 and x[j, 0] != limits[int(g[j] > 0)][j]]
        if not inward:
            return _floats(x)
        free.append(inward[0])


def banded_minimiser(A, b, w):
    """For a real CSR matrix of full rank with a narrow band, by elimination in 100 digits."""
    number, n = decimal.Decimal, A.shape[1]
    with decimal.localcontext(decimal.Context(prec=100)):
        gram, x = [{} for _ in range(n)], [number(0)] * n
        for i in np.flatnonzero(w):
            entries = slice(A.indptr[i], A.indptr[i + 1])
            row = list(zip(A.indices[entries].tolist(), map(number, A.data[entries].tolist())))  # noqa: B905
            for j, value in row:
                weighted = number(float(w[i])) * value
                x[j] += weighted * number(float(b[i]))
                for k, other in row:
                    if k >= j:
                        gram[j][k] = gram[j].get(k, 0) + weighted * other
        for j, upper in enumerate(gram):
            for k in upper.keys() - {j}:
                multiplier = upper[k] / upper[j]
                x[k] -= multiplier * x[j]
                for later in upper:
                    if later >= k:
                        gram[k][later] = gram[k].get(later, 0) - multiplier * upper[later]
        for j in reversed(range(n)):
            x[j] = (x[j] - sum(v * x[k] for k, v in gram[j].items() if k != j)) / gram[j][j]
    return np.array(x, float)


def error(x, exact):
    """Relative, unless the answer is 0. NaN stays NaN, and fails every comparison."""
    scale = np.abs(exact).max(initial=0) or 1
    return np.linalg.norm((x - exact) / scale) / (np.linalg.norm(exact / scale) or 1)


def true_residual(A, b, x):
    """‖b − Ax‖ / ‖b‖, in long double."""
    A, b, x = (v.astype(np.clongdouble) for v in (A, b, x))
    r = b - (A @ x[..., None])[..., 0]
    peak = np.abs(b).max(axis=-1, keepdims=True)
    return np.linalg.norm(r / peak, axis=-1) / np.linalg.norm(b / peak, axis=-1)


def keeps_the_promise(x, exact, A, b, bounds=None):
    """Within the fixed tolerance, or within ten times the error of LAPACK's pivoted QR."""
    own = error(x, exact)
    if own <= PROMISED[A.dtype.char.lower()]:
        return True
    if bounds is None:
        return own <= 10 * error(linalg.lstsq(A, b, lapack_driver="gelsy")[0], exact)
    return own <= 10 * error(optimize.lsq_linear(A, b, bounds, "bvls", tol=1e-15).x, exact)
