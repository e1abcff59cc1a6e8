"""The answer of `lstsq` with any of its options, from the normal equations in 1,400 bits.

A constraint is a very heavy row, and a very light pull towards x0 picks the least norm.
"""

import numpy as np
from flint import arb, arb_mat, ctx
from oracle import rational

ctx.prec = 1400
HEAVY, LIGHT, NOISE = arb(2) ** 350, arb(2) ** -550, arb(2) ** -750


def _matrix(values):
    values = np.asarray(values, float)
    return arb_mat(
        *(values[:, None] if values.ndim == 1 else values).shape, values.ravel().tolist()
    )


def _floats(matrix):
    return np.array([float(v) for v in matrix.entries()]).reshape(matrix.nrows(), matrix.ncols())


def _without_pull(x):
    return np.array([float(v) * (abs(float(v)) > 1e-80) for v in x])


def _solve(matrix, targets):
    return matrix.solve(targets, algorithm="approx")


class ExactFit:
    """Real rows with their weights. `constraints` is (C, d), or None."""

    def __init__(self, rows, weights, b, constraints=None):
        self.rows, self.weights, self.b, self.n = rows, weights, b, rows.shape[1]
        both = _matrix(np.c_[rows, b])
        weighted = [[arb(float(w)) * v for v in row] for w, row in zip(weights, both.tolist())]  # noqa: B905
        self.whole = both.transpose() * arb_mat(weighted)
        products, seen = self.whole, rows[weights > 0]
        if constraints is not None:
            fixed, seen = _matrix(np.column_stack(constraints)), np.r_[seen, constraints[0]]
            products = products + fixed.transpose() * fixed * HEAVY
        self.table = products.mid().tolist()
        self.rank = rational(seen).rank() if seen.size else 0

    def _on(self, free, x, centre):
        """The minimiser over these unknowns."""
        held, table = [j for j in range(self.n) if j not in free], self.table
        gram = arb_mat([[table[j][k] + LIGHT * (j == k) for k in free] for j in free])
        pulls = [
            [table[j][-1] + LIGHT * centre[j] - sum(table[j][k] * x[k] for k in held)] for j in free
        ]
        return [v.mid() for v in _solve(gram, arb_mat(pulls)).entries()]

    def minimiser(self, centre):
        self.x = self._on(range(self.n), None, [arb(float(v)) for v in centre])
        return _without_pull(self.x)

    def bounded_minimiser(self, lo, hi, start):
        """By an active set. Among several, it is about the nearest to `start`."""
        lo, hi, x = ([arb(float(v)) for v in values] for values in (lo, hi, start))
        centre, free = list(x), [j for j in range(self.n) if lo[j] < x[j] < hi[j]]
        for _ in range(50 * self.n):
            goal = dict(zip(free, self._on(free, x, centre), strict=True)) if free else {}
            walls = {
                j: lo[j] if v < lo[j] else hi[j] for j, v in goal.items() if not lo[j] <= v <= hi[j]
            }
            shares = {j: ((wall - x[j]) / (goal[j] - x[j])).mid() for j, wall in walls.items()}
            blocked = min(shares, key=shares.get, default=None)
            for j in free:
                x[j] = (x[j] + shares.get(blocked, 1) * (goal[j] - x[j])).mid()
            if blocked is not None:
                x[blocked] = walls[blocked]
                free.remove(blocked)
                continue
            gains = {}
            for j in set(range(self.n)) - set(free):
                row = self.table[j]
                g = (row[-1] + LIGHT * (centre[j] - x[j]) - sum(map(arb.__mul__, row, x))).mid()
                if (g > NOISE and x[j] < hi[j]) or (g < -NOISE and x[j] > lo[j]):
                    gains[j] = abs(g)
            if not gains:
                self.x = x
                return _without_pull(x)
            free.append(max(gains, key=gains.get))
        raise AssertionError("the exact active set cycles")

    def residual(self, x=None):
        """The weighted norm, for this x or for the last minimiser."""
        v = arb_mat([[v] for v in (*(self.x if x is None else map(float, x)), -1)])
        return max(float((v.transpose() * self.whole * v)[0, 0]), 0) ** 0.5

    def variances(self):
        """For a residual of unit deviation; infinite where x is not determined."""
        gram = arb_mat(
            [
                [v + LIGHT * (j == k) for k, v in enumerate(row[:-1])]
                for j, row in enumerate(self.table[:-1])
            ]
        )
        found = _floats(_solve(gram, _matrix(np.eye(self.n)))).diagonal()
        return np.where(found < 2.0**400, np.where(found > 2.0**-250, found, 0), np.inf)
