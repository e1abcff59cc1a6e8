"""LSMR (Fong and Saunders, "LSMR: an iterative algorithm for sparse least-squares problems").

It runs on many right-hand sides at once, each a column, in the paper's symbols. The scalars are on
the host.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from ...._arrays import Array, to_numpy
from .products import column_squares


class Map(Protocol):
    xp: Any

    def times(self, v: Array) -> Array: ...
    def adjoint_times(self, u: Array) -> Array: ...
    def only(self, kept: Array) -> Map: ...


# From the columns' numbers, the iteration, ‖r‖ and ‖Bᴴr‖, to which of them go on.
GoesOn = Callable[[Array, int, Array, Array], Array]


class Bidiagonal:
    """For each column, the triangle R with RᴴR = VᴴBᴴB V, on the vectors V of its run."""

    def __init__(self, columns: int) -> None:
        self.columns, self.rows = columns, list[Array]()
        # ‖R⁻¹‖², summed over the columns of R⁻¹. It is the value at 0 of the run's polynomial.
        self.inverse_squares, self._carried = np.zeros(columns), np.zeros(columns)

    def add_row(self, columns: Array, diagonal: Array, beside: Array) -> None:
        self.rows.append(row := np.zeros((2, self.columns)))
        row[:, columns] = diagonal, beside
        own = (1 + self._carried[columns]) / diagonal**2
        self.inverse_squares[columns] += own
        self._carried[columns] = beside**2 * own

    def least_values(self) -> Array:
        """The least singular value of each, which is at least B's. Infinite without a step."""
        from scipy.linalg import eigvalsh_tridiagonal

        entries, found = np.reshape(self.rows, (-1, self.columns)), np.full(self.columns, np.inf)
        for column, own in enumerate(entries.T):
            if (steps := np.count_nonzero(own[::2])) and np.isfinite(own).all():
                # These eigenvalues are ± the singular values, and bisection keeps all their digits.
                zeros, beside, middle = np.zeros(2 * steps), own[: 2 * steps - 1], (steps, steps)
                found[column] = eigvalsh_tridiagonal(zeros, beside, "i", middle, tol=1e-300)[0]
        return found


def _rotation(a: Array, b: Array) -> tuple[Array, Array, Array]:
    r = np.hypot(a, b)
    return np.where(r > 0, a / r, 1), np.where(r > 0, b / r, 0), r


def _over(v: Array) -> Array:
    return np.where(v > 0, 1 / v, 0)


def lsmr(b_map: Map, u: Array, g: Array, goes_on: GoesOn, bidiagonal: Bidiagonal) -> Array:
    """The y of least ‖u − B y‖, from 0, given g = Bᴴu. It overwrites u, and keeps it at norm β."""
    xp = b_map.xp

    def norms(vectors: Array) -> Array:
        return to_numpy(column_squares(vectors, xp)) ** 0.5

    beta = norms(u)
    v = g * xp.asarray(_over(beta))
    v *= xp.asarray(_over(alpha := norms(v)))
    out, h, h_bar, y, columns = 0 * v, v.copy(), 0 * v, 0 * v, np.arange(len(beta))
    one, zero = np.ones(len(beta)), np.zeros(len(beta))
    alpha_bar, zeta_bar, rho, rho_bar, c_bar, s_bar = alpha, alpha * beta, one, one, one, zero
    # For the estimate of ‖r‖.
    r_norm, beta_dd, beta_d, rho_d, tau, theta, zeta = beta, beta, zero, one, zero, zero, zero
    iteration = 0
    while True:
        kept = goes_on(columns, iteration, r_norm, np.abs(zeta_bar)) & (np.abs(zeta_bar) > 0)
        if not kept.all():
            out[:, xp.asarray(columns[~kept])] = y[:, xp.asarray(~kept)]
            if not kept.any():
                return out
            at = xp.asarray(np.flatnonzero(kept))
            u, v, h, h_bar, y = (vectors.take(at, 1) for vectors in (u, v, h, h_bar, y))
            scalars = alpha, beta, alpha_bar, zeta_bar, rho, rho_bar, c_bar, s_bar
            alpha, beta, alpha_bar, zeta_bar, rho, rho_bar, c_bar, s_bar = (
                s[kept] for s in scalars
            )
            beta_dd, beta_d, rho_d, tau, theta, zeta = (
                s[kept] for s in (beta_dd, beta_d, rho_d, tau, theta, zeta)
            )
            b_map, columns = b_map.only(at), columns[kept]
        iteration += 1

        u *= xp.asarray(-alpha * _over(beta))
        u += b_map.times(v)
        beta = norms(u)
        v = b_map.adjoint_times(u) * xp.asarray(_over(beta)) - xp.asarray(beta) * v
        v *= xp.asarray(_over(alpha := norms(v)))

        earlier, zeta_before = rho * rho_bar, zeta
        c, s, rho = _rotation(alpha_bar, beta)
        theta_next, alpha_bar, theta_bar = s * alpha, c * alpha, s_bar * rho
        bidiagonal.add_row(columns, rho, theta_next)
        c_bar, s_bar, rho_bar = _rotation(c_bar * rho, theta_next)
        zeta, zeta_bar = c_bar * zeta_bar, -s_bar * zeta_bar
        h_bar = h - xp.asarray(theta_bar * rho / earlier) * h_bar
        y += xp.asarray(zeta * _over(rho * rho_bar)) * h_bar
        h = v - xp.asarray(theta_next * _over(rho)) * h

        c_tilde, s_tilde, rho_tilde = _rotation(rho_d, theta_bar)
        beta_d, beta_dd = c_tilde * c * beta_dd - s_tilde * beta_d, -s * beta_dd
        tau = (zeta_before - theta * tau) / rho_tilde
        theta, rho_d = s_tilde * rho_bar, c_tilde * rho_bar
        r_norm = np.hypot(beta_d - (zeta - theta * tau) * _over(rho_d), beta_dd)
