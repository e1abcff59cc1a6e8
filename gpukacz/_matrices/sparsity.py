"""What a pattern says about the cost of factoring its Gram matrix."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from .patterns import Pattern

NARROW = 8  # a band that no other order is worth looking for
# A Gram matrix that takes more products than this for each entry of A is not formed. Long rows
# fill it.
MOST_PAIRS, CHEAP_PAIRS = 48, 1 << 22
# Minimum degree does about this much better than a wide band, on a mesh.
MESH_GAIN = 4
LOW_DEGREE, MOST_PEELS = 12, 40


class Sparsity(NamedTuple):
    """The costs are in scalar multiply-adds."""

    stored: int
    pairs: float  # to form the Gram matrix
    longest_column: int
    band: int  # its diagonals on one side, with the main one
    factor: float  # an estimate, for a general sparse factorisation
    fill: float  # the entries of that factor


def _band(pattern: Pattern, places: Array) -> int:
    firsts, own = pattern.starts[:-1][np.diff(pattern.starts) > 0], places[pattern.columns]
    return int((np.maximum.reduceat(own, firsts) - np.minimum.reduceat(own, firsts)).max()) + 1


def natural_band(pattern: Pattern) -> int:
    """With the columns in their own order."""
    ends = np.unique(pattern.starts) if not np.diff(pattern.starts).all() else pattern.starts
    return int((pattern.columns[ends[1:] - 1] - pattern.columns[ends[:-1]]).max()) + 1


def _by_envelope(graph: Any) -> tuple[Array, float, float]:
    """Each column's place after reverse Cuthill–McKee, and the cost and fill in that order."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    places = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True)).astype(np.int32)
    firsts = np.minimum.reduceat(places[graph.indices], graph.indptr[:-1])
    # The rows that reach back over a column are those that its elimination updates.
    fronts = np.cumsum(np.bincount(firsts, minlength=len(places)) - 1) + 1.0
    return places, float((fronts**2).sum()) / 2, float(fronts.sum())


def _after_peeling(graph: Any) -> tuple[float, float]:
    """The cost and fill if columns with few neighbours go first, as in a minimum degree order."""
    cost = fill = 0.0
    for _ in range(MOST_PEELS):
        degrees = np.diff(graph.indptr)
        keys = degrees + np.random.default_rng(0).random(len(degrees))
        goes = (degrees <= LOW_DEGREE) & (
            keys == np.minimum.reduceat(keys[graph.indices], graph.indptr[:-1])
        )
        if 20 * goes.sum() < len(goes) or goes.all():
            break
        cost, fill = cost + (degrees[goes] ** 2).sum() / 2, fill + degrees[goes].sum()
        links = graph[goes][:, ~goes]
        graph = (graph[~goes][:, ~goes] + links.T @ links).tocsr()
    _, rest, rest_fill = _by_envelope(graph)
    return cost + rest, fill + rest_fill


def analyse(pattern: Pattern) -> tuple[Sparsity, Array]:
    """Also returns the place of each column in the band. The pattern must have entries."""
    from scipy import sparse

    n, stored, places = pattern.n, len(pattern.columns), np.arange(pattern.n, dtype=np.int32)
    pairs = float((np.diff(pattern.starts).astype(float) ** 2).sum())
    longest = int(np.bincount(pattern.columns).max())
    if pairs > max(MOST_PAIRS * stored, CHEAP_PAIRS):
        return Sparsity(stored, pairs, longest, n, n**3 / 6, n**2 / 2), places
    band = natural_band(pattern)
    cost, fill = n * band**2 / 2, float(n * band)
    if band > NARROW:
        a = pattern.to_scipy(np.ones(stored, bool))
        graph = (a.T.tocsr() @ a + sparse.identity(n, bool, "csr")).tocsr()
        reordered, *found = _by_envelope(graph)
        if (narrower := _band(pattern, reordered)) < band:
            band, places = narrower, reordered
        cost, fill = min((cost, fill), (found[0], found[1]))
        if cost > 20 * pairs and np.diff(graph.indptr).min() <= LOW_DEGREE:
            cost, fill = min((cost, fill), _after_peeling(graph))
        if cost > fill * 16:
            cost, fill = cost / MESH_GAIN, fill / MESH_GAIN**0.5
    return Sparsity(stored, pairs, longest, band, cost, fill), places
