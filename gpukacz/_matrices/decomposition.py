"""One matrix, decomposed so that a fit to any b takes only products."""

from __future__ import annotations

from typing import NamedTuple

from .._arrays import Array


class Spectrum(NamedTuple):
    """A number for each direction v, in the order of `Spectrum` in kernels/cpu/products.h."""

    data: Array  # ‖Av‖²
    penalty: Array  # ‖Lv‖²
    data_error: Array  # the squared error of Av, with its overlap with the other directions
    penalty_error: Array
    length: Array  # ‖v‖²
    data_condition: Array  # ‖v‖² in unknowns that give A unit columns
    penalty_condition: Array
    leak: Array  # the squared part of v that should not be in x, as it is in A's null space


class Decomposition(NamedTuple):
    """Directions V whose images under A are orthogonal, and so are those under the penalty L.

    With c = (AV)ᴴb, the minimiser is x = V (c / (data + damp² penalty)). The rows of A and b are
    first multiplied by `roots`. An equality C x = d sets the last coefficients to `pinned` d.
    """

    matrix: Array  # A, in double
    basis: Array  # (AV)ᴴ
    directions: Array  # V
    spectrum: Array  # the rows of a Spectrum
    squared_norms: Array  # of A's columns
    covariance: Array  # for a unit variance; NaN where x is not determined, and None if not needed
    variances: Array  # its diagonal
    roots: Array | None  # of the rows' weights
    pinned: Array | None
    rows_used: int
    rank: int  # without damping
