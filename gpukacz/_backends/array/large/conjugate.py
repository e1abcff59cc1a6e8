"""Conjugate gradients on the normal equations, in place of LSMR where AᴴA v takes one pass over A.

The caller restarts them from a residual that it measures with A itself.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...._arrays import Array
from ...._headers import constant
from .bidiagonal import Bidiagonal, GoesOn
from .products import column_dots, column_squares

FOLLOWED_RESIDUAL = constant("kFollowedResidual")


def conjugate_gradients(
    times: Callable[[Array], Array],
    g: Array,
    r_norm: Array,
    goes_on: GoesOn,
    bidiagonal: Bidiagonal,
) -> Array:
    """The y of least ‖r − B y‖, given g = Bᴴr and the product with BᴴB. It overwrites g."""
    y, p, squares = np.zeros_like(g), g.copy(), column_squares(g)
    first, left, columns = squares, r_norm**2, np.arange(len(r_norm))
    iteration, is_open = 0, np.ones(len(r_norm), bool)
    while True:
        # Once rounding hides the residual, it is taken to fall as the gradient does.
        is_known = left > (FOLLOWED_RESIDUAL * r_norm) ** 2
        estimate = np.where(is_known, left, r_norm**2 * squares / first) ** 0.5
        at = columns[is_open]
        is_open[at] = goes_on(at, iteration, estimate[at], squares[at] ** 0.5) & (squares[at] > 0)
        if not is_open.any():
            return y
        image = times(p)
        curvature = column_dots(p, image)
        is_open &= curvature > 0
        length = np.where(is_open, squares / curvature, 0)
        y += length * p
        g -= length * image
        left, before, squares = left - length * squares, squares, column_squares(g)
        turn = np.where(is_open, squares / before, 0)
        bidiagonal.add_row(is_open, length[is_open] ** -0.5, (turn / length)[is_open] ** 0.5)
        p *= turn
        p += g
        iteration += 1
