"""Bounds on a large matrix, by block principal pivoting over any factor.

Each round solves for the free unknowns alone. It then holds those that have left their bounds, and
frees those whose gradient does not clearly point outwards (Júdice and Pires).
"""

from __future__ import annotations

import numpy as np

from ...._arrays import Array, to_numpy
from ...._headers import constant
from ..direct.judge import is_accurate
from .columns import Chains
from .fit import Solution, Solver
from .system import System

BLOCK_ROUNDS, MOST_PIVOTS = int(constant("kBlockRounds")), int(constant("kMostPivots"))
UNKNOWN_ERROR = constant("kUnknownError")
_EPS = float(np.finfo(float).eps)


def _clipped(system: System, chains: Chains, found: Solution) -> Solution:
    """An x that is outside by very little is moved in, and that counts as error."""
    x, e = system.xp.clip(found.x, chains.lo, chains.hi), found.estimate
    if found.factor is None:
        return found._replace(x=x)
    # No feasible point is nearer to the minimiser without these bounds than the one with them is.
    moved = 2 * to_numpy((system.norms * system.xp.abs(x - found.x)).sum(axis=0))
    e = e._replace(in_x=e.in_x + found.factor.known.inverse_norm * moved, in_fit=e.in_fit + moved)
    return found._replace(x=x, estimate=e, accurate=found.accurate & is_accurate(chains.stage, e))


def _pivoted(
    system: System, chains: Chains, solver: Solver, x: Array, can_factor: bool
) -> tuple[Solution, bool]:
    """One chain, from an x within its bounds. Also returns whether a bound is clearly active."""
    xp, sweeps = system.xp, 0.0
    held = (x == chains.lo) | (x == chains.hi)
    for turn in range(MOST_PIVOTS):
        if turn == BLOCK_ROUNDS and can_factor:
            from .interior import on_likely_bounds

            x = on_likely_bounds(system, chains.b, x, chains.lo, chains.hi)
            held = (x == chains.lo) | (x == chains.hi)
        found = solver(system.scaled(1.0 * ~held), chains, x)
        inside, sweeps = _clipped(system, chains, found), sweeps + found.sweeps
        if not found.accurate[0]:
            break
        x = inside.x
        measured = system.measure(chains.b, chains.b_norm, found.x, True)
        unsure = found.estimate.in_fit + _EPS * measured.size + measured.of_gradient
        outward = xp.where(x == chains.lo, -measured.g, measured.g)
        is_active = held & (outward > system.norms * float(unsure[0] + measured.of_residual[0]))
        freed = held & ~is_active & (chains.lo < chains.hi) & (system.norms > 0)
        if inside.accurate[0] and not bool(freed.any()):
            room = xp.minimum(x - chains.lo, chains.hi - x)
            touching = ~held & (room <= float(inside.estimate.in_x[0]))
            if found.factor and np.any(found.factor.nullity) and bool(touching.any()):
                # Of many minimisers, the nearest may be infeasible, and the feasible ones far off.
                held = held | touching
                again = solver(system.scaled(1.0 * ~held), chains, x)
                again, sweeps = _clipped(system, chains, again), sweeps + again.sweeps
                inside = again if again.accurate[0] else inside
            return inside._replace(sweeps=sweeps, is_whole=not held.any()), bool(is_active.any())
        if not inside.accurate[0]:
            # Freeing and holding at once is fast, but can cycle.
            held, freed = held | (x != found.x), freed & (turn < BLOCK_ROUNDS)
        held = held & ~freed
    return Solution.without_estimate(inside.x, sweeps, found.ended), False


def _may_be_inside(system: System, free: Solution, inside: Solution) -> bool:
    """For an x whose error is too large, or unknown."""
    doubt = np.fmax(free.estimate.in_x, UNKNOWN_ERROR * system.lengths(free.x))
    return bool(system.lengths(free.x - inside.x)[0] <= doubt[0])


def within_bounds(
    system: System, chains: Chains, solver: Solver, can_factor: bool
) -> list[Solution]:
    """A Solution for each chain."""
    solutions = []
    for k in range(len(chains.b_norm)):
        one, own = system.only(system.xp.asarray([k])), chains.only(k)
        found, has_active_bound = None, False
        if own.guess is not None and own.is_finite[0]:
            found, has_active_bound = _pivoted(
                one, own, solver, one.xp.clip(own.guess, own.lo, own.hi), can_factor
            )
        # The answer of least norm is the one to give, if it is within the bounds.
        if not has_active_bound:
            free = solver(one, own, own.x0)
            inside = _clipped(one, own, free)
            if inside.accurate[0] or (
                not free.accurate[0] and (found is None or _may_be_inside(one, free, inside))
            ):
                found = inside
            elif found is None:
                found = _pivoted(one, own, solver, inside.x, can_factor)[0]
        assert found is not None
        solutions.append(
            found if found.accurate[0] or own.guess is None else found._replace(x=own.guess)
        )
    return solutions
