"""The normal equations, with iterative refinement against a precise residual."""

from __future__ import annotations

from ...._arrays import Array
from ...._numbers import length
from ...._result import Status
from ...._stage import HANDED_ON
from .gram_system import Tall, Wide
from .inputs import Chunk
from .judge import Misfit, judge, needs_misfit, relative_error
from .outcome import Outcome, Uncertainty, deviation
from .refinement import refine, square_in_range


def _misfit(s: Tall | Wide, b_norm: Array) -> Misfit:
    p = s.p
    objective = p.xp.hypot(s.r_norm, p.damp * length(s.x))
    # No step can remove more than its fit. With full rank and no spare row, nothing is left.
    least = objective - 2 * s.fit_norm if s.is_tall else 0.0
    most = objective if p.m > p.n else 0.0
    size = s.size if s.is_tall else 0.0
    return Misfit(objective, s.optimality(objective), least, most, size, b_norm, p.atol)


def solve_by_gram(p: Chunk) -> Outcome:
    xp, stage, s = p.xp, p.stage, Wide(p) if p.m < p.n else Tall(p)
    known, b_norm = s.conditioning, xp.where(s.b_is_zero, 1, s.b_norm)
    pending = known.is_usable & (square_in_range(s.b_norm**2, s.eps) | s.b_is_zero)
    rank, status = xp.where(p.damp == 0, min(p.m, p.n), p.n), xp.full(b_norm.shape, HANDED_ON)
    found = Outcome(s.x, status, 0 * b_norm, 0 * status + 1, rank, known.condition, 0 * b_norm)
    if not bool(pending.any()):
        return found
    s.begin()
    s.solve_for_step()
    # The sweeps will check a start, so it may stay unrefined.
    will_do = pending & known.needs_no_refinement(stage, s.eps) & stage.is_start
    if stage.is_start:
        s.x = xp.where(will_do, p.as_answer(s.step), s.x)
    if bool((pending & ~will_do).any()):
        accurate, estimate, rounds = refine(stage, s.correct, pending & ~will_do)
        if p.lo is not None:
            accurate &= ((p.lo <= s.x) & (s.x <= p.hi)).all(axis=1, keepdims=True)
        status = judge(stage, accurate, _misfit(s, b_norm) if needs_misfit(stage) else None)
        error = relative_error(stage, estimate.in_x, estimate.x_norm)
        found = found._replace(residual=s.r_norm / b_norm, sweeps=1 + rounds, error=error)
    status = xp.where(will_do, int(Status.CONVERGED), status)
    found = found._replace(x=xp.where(status == HANDED_ON, found.x, s.x), status=status)
    if not (stage.uncertainty and isinstance(s, Tall)):
        return found
    sigma, dof = deviation(p, s.least_squares**0.5, p.n - stage.form.constraints)
    inverse, spread = s.covariance(), sigma + xp.zeros((p.n, 1))
    return found._replace(uncertainty=Uncertainty(sigma, dof, inverse, spread))
