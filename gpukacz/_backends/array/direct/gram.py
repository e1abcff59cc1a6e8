"""The normal equations, with iterative refinement against a precise residual."""

from __future__ import annotations

from ...._headers import constant
from ...._numbers import length
from ...._result import Status
from ...._stage import HANDED_ON
from .certificate import square_in_range
from .inputs import Chunk
from .outcome import Outcome, Uncertainty, deviation, meets_tolerance
from .refinement import Tall, Wide

LAST_ROUND = int(constant("kLastRound"))


def solve_by_gram(p: Chunk) -> Outcome:
    xp, stage, s = p.xp, p.stage, Wide(p) if p.m < p.n else Tall(p)
    b_norm, known = s.b_norm, s.conditioning
    pending = known.is_usable & (square_in_range(b_norm**2, s.eps) | s.b_is_zero)
    rank, status = xp.where(p.damp == 0, min(p.m, p.n), p.n), xp.full(b_norm.shape, HANDED_ON)
    found = Outcome(s.x, status, 0 * b_norm, 0 * status + 1, rank, known.condition)
    if not bool(pending.any()):
        return found
    s.begin()
    least_squares = 0 * b_norm
    s.solve_for_step()
    if stage.is_start:
        ends = pending & known.needs_no_refinement(stage, s.eps)
        status, pending = xp.where(ends, int(Status.CONVERGED), status), pending & ~ends
        found = found._replace(x=xp.where(ends, p.as_answer(s.step), s.x), status=status)
    for turn in range(1, LAST_ROUND + 1):
        if not bool(pending.any()):
            break
        s.step_and_measure()
        s.solve_for_step()
        accurate = (s.certify(turn) | (s.b_is_zero & (length(s.x) + s.fit_norm == 0))) & pending
        objective = xp.hypot(s.r_norm, p.damp * length(s.x))
        met = meets_tolerance(p.xp, p.stage, objective, s.optimality(objective), b_norm, p.atol)
        least = objective - 2 * s.fit_norm
        inconsistent = ~meets_tolerance(p.xp, p.stage, least, least, b_norm, p.atol)
        ends = accurate & (met | (inconsistent & (s.is_tall and not stage.least_squares)))
        if stage.uncertainty and isinstance(s, Tall):
            least_squares = xp.where(ends, s.least_squares, least_squares)
        if p.lo is not None:
            outside = accurate & ((s.x < p.lo) | (s.x > p.hi)).any(axis=1, keepdims=True)
            ends, pending = ends & ~outside, pending & ~outside
        status = xp.where(met, int(Status.CONVERGED), int(Status.STALLED))
        found = found._replace(
            x=xp.where(ends, s.x, found.x),
            status=xp.where(ends, status, found.status),
            residual=xp.where(ends, s.r_norm / xp.where(s.b_is_zero, 1, b_norm), found.residual),
            sweeps=found.sweeps + (pending | ends),
        )
        pending = pending & ~ends
    if not (stage.uncertainty and isinstance(s, Tall)):
        return found
    sigma, dof = deviation(p, least_squares**0.5, p.n - stage.form.constraints)
    inverse, spread = s.covariance(), sigma + xp.zeros((p.n, 1))
    return found._replace(uncertainty=Uncertainty(sigma, dof, inverse, spread))
