"""M-estimates by iteratively reweighted least squares (Huber, "Robust Statistics", chapter 7).

Each round takes the scale s = median |r| / 0.6745 anew, and weights each row by ψ(r/s) / (r/s).
The rounds are in double, so that the rounding of x cannot keep a chain from settling.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .. import _engine, _plan
from .._arrays import Array, converted, module_of, to_numpy
from .._backends.array.direct.residuals import reported_residual
from .._engine import Solved
from .._headers import by_precision, constant
from .._monitor import Monitor
from .._numbers import row_squares, wide
from .._outputs import Outputs
from .._problem.call import Huber, Settings
from .._problem.problem import Problem
from .._problem.transforms import without_nan
from .._result import Status
from .products import rows_of, times

MOST_ROUNDS = int(constant("kRobustRounds"))
SETTLED_X, SETTLED_WEIGHTS = by_precision("kSettledX"), by_precision("kSettledWeights")
RESIDUAL_ROUNDINGS = constant("kRobustRoundings")
NEAR_WEIGHTS, LONGEST_JUMP = constant("kNearWeights"), constant("kLongestJump")
LONGEST_RETREAT, PATIENCE = constant("kLongestRetreat"), constant("kRobustPatience")
FARTHEST = constant("kFarthestOutlier")
SLOWNESS_MARGIN = constant("kSlownessMargin")
NORMAL_QUARTILE = 0.6744897501960817
CHUNK_ENTRIES = 1 << 18, 1 << 24  # of b, on the host and on a GPU
_EPS = float(np.finfo(float).eps)


def _weights(loss: str, u: Array) -> Array:
    """ψ(u) / u, in place of u: the sizes of the residuals, in units of the loss's threshold."""
    xp = module_of(u)
    if loss == "huber":
        return xp.reciprocal(xp.maximum(u, 1, out=u), out=u)
    xp.minimum(u, 1, out=u)
    return xp.square(1 - xp.square(u, out=u), out=u)


def _slopes(loss: str, weights: Array) -> Array:
    """ψ′, from the weights."""
    return (weights == 1) * 1.0 if loss == "huber" else 5 * weights - 4 * weights**0.5


def _median(sizes: Array, counts: Array) -> Array:
    """Of the smallest `counts` entries in each row."""
    xp = module_of(sizes)
    ordered, chains = xp.sort(sizes, axis=1), xp.arange(len(sizes))
    return (ordered[chains, xp.maximum(counts - 1, 0) // 2] + ordered[chains, counts // 2]) / 2


class _Chains(NamedTuple):
    """Each array has a row for each of some chains."""

    chosen: Array  # their places in the batch, on the host
    b: Array  # 0 in the gaps
    given: Array | None  # the caller's weights, with 0 in the gaps
    counts: Array  # of the rows that have a weight
    rounding: Array  # of a typical residual
    x: Array  # where the next round starts
    fitted: Array  # where the last one ended
    weights: Array  # of that round
    step: Array  # and its change in x
    reach: Array  # the longest jump that is allowed, in steps
    slowness: Array  # how many steps' lengths x may be from its limit
    rounds: Array

    def only(self, kept: Array) -> _Chains:
        if bool(kept.all()):
            return self
        places = np.flatnonzero(to_numpy(kept))
        at = module_of(kept).asarray(places)
        return _Chains(self.chosen[places], *(v if v is None else v.take(at, 0) for v in self[1:]))

    def joined(self, other: _Chains) -> _Chains:
        pairs = zip(self, other, strict=True)
        return _Chains(*(v if v is None else module_of(v).concatenate([v, w]) for v, w in pairs))

    def sizes(self, residuals: Array) -> Array:
        """Overwrites them with their weighted sizes; infinite in the gaps."""
        xp = module_of(residuals)
        sizes = xp.abs(residuals, out=residuals)
        if self.given is None:
            return sizes
        return xp.where(self.given > 0, sizes * self.given**0.5, np.inf)

    def stepped(self, fitted: Array, weights: Array, is_near: Array) -> _Chains:
        """After a round. Near its limit, a chain jumps to where the secant of its last two steps
        points (Anderson's acceleration). A jump that does harm shortens the later ones."""
        xp, step = module_of(fitted), fitted - self.x
        squares, turn = row_squares(step), step - self.step
        reach = xp.where(is_near & (squares > row_squares(self.step)), self.reach / 4, self.reach)
        jump = -xp.einsum("ij,ij->i", step, turn) / row_squares(turn)
        jump = xp.where(is_near & (jump > -LONGEST_RETREAT), xp.minimum(jump, reach), 0)
        x = fitted + jump[:, None] * (fitted - self.fitted)
        if float(self.rounds.max()) > PATIENCE:  # the median can make a chain swing about its limit
            x = xp.where(((self.rounds > PATIENCE) & ~is_near)[:, None], fitted - step / 2, x)
        return self._replace(
            x=x,
            fitted=fitted,
            weights=weights,
            step=step,
            reach=reach,
            slowness=xp.maximum(self.slowness, 1 + jump),
            rounds=self.rounds + 1,
        )


class _Reweighting:
    def __init__(
        self, problem: Problem, settings: Settings, out: Outputs, monitor: Monitor
    ) -> None:
        assert settings.loss
        self.loss, self.threshold = settings.loss, settings.loss_threshold
        self.stage, self.monitor = _plan.plain_sweeps(problem.form, settings), monitor
        self.problem, self.found = without_nan(problem).in_double(), out.arrays
        self.asked = settings._replace(rcond=self.stage.rcond, callback=None, progress=False)
        self.settings = self.asked._replace(uncertainty=None)
        self.plain_rank = out.arrays["rank"].copy()
        self.xp = module_of(out.arrays["x"])

    def fit(self, problem: Problem, settings: Settings) -> dict[str, Array]:
        solved = _engine.solve(problem, settings, self.xp, monitor := Monitor(0, False, None))
        self.monitor.learn_from(monitor)
        return solved.out.arrays

    def refit(
        self, chains: _Chains, b: Array, weights: Array, settings: Settings
    ) -> dict[str, Array]:
        total = weights if chains.given is None else weights * chains.given
        problem = self.problem.select(chains.chosen)
        return self.fit(problem.with_rows(b=b, weights=total), settings)

    def load(self, chosen: Array) -> _Chains:
        xp, problem = self.xp, self.problem.select(chosen)
        b = rows_of(xp, problem, problem.b)
        given: Array = problem.weights and rows_of(xp, problem, problem.weights)
        b = xp.ascontiguousarray(b if given is None else xp.where(given > 0, b, 0))
        counts = xp.full(len(b), problem.m) if given is None else (given > 0).sum(axis=1)
        x, zeros = xp.zeros((len(b), problem.n)), xp.zeros(len(b))
        return _Chains(
            chosen,
            b,
            given,
            counts,
            zeros,
            x,
            x,
            xp.ones(b.shape),
            x,
            zeros + LONGEST_JUMP,
            zeros + 2,
            zeros + 1,
        )

    def begin(self, chosen: Array, start: Array = None) -> _Chains:
        """From the plain fit, unless there is a `start`."""
        xp, chains, problem = self.xp, self.load(chosen), self.problem.select(chosen)
        sizes = chains.sizes(chains.b.copy())
        typical = xp.where(chains.counts > 0, _median(sizes, chains.counts), 1)
        if not bool(typical.all()):
            typical = xp.where(typical > 0, typical, xp.where(sizes < np.inf, sizes, 0).max(axis=1))
        chains = chains._replace(rounding=xp.maximum(_EPS * typical, 1e-300))
        if start is not None:
            return chains._replace(x=wide(start))
        # A value that stands for "no data" could make the plain fit overflow.
        farthest = FARTHEST * typical[:, None]
        if bool((is_far := (sizes > farthest) & (sizes < np.inf)).any()):
            problem = problem.with_rows(b=xp.where(is_far, chains.b / sizes * farthest, chains.b))
        plain = self.fit(problem, self.settings)
        self.plain_rank[xp.asarray(chosen)] = plain["rank"]
        return self.without(chains._replace(x=plain["x"]), plain["status"] != 0, plain)

    def regain_rank(self) -> None:
        """An outlier can pull the plain fit so far that the bisquare drops its whole group. Those
        chains start again from Huber's estimate, which drops no row."""
        found, asked = self.found, (self.loss, self.threshold)
        lost = np.flatnonzero(to_numpy((found["rank"] < self.plain_rank) & (found["status"] == 0)))
        start = None
        for self.loss, self.threshold in (("huber", Huber().t), asked) if len(lost) else ():
            chains = self.begin(lost, start)
            while len(chains.chosen):
                chains = self.one_round(chains)
            start = found["x"][self.xp.asarray(lost)]

    def without(self, chains: _Chains, ends: Array, fit: dict[str, Array]) -> _Chains:
        """Enters the results of those that end."""
        if not bool(ends.any()):
            return chains
        at = self.xp.asarray(chains.chosen)[ends]
        for name, values in (fit | dict(weights=chains.weights, sweeps=chains.rounds)).items():
            self.found[name][at] = converted(values[ends], self.found[name].dtype)
        return chains.only(~ends)

    def within_reach(self, chains: _Chains, weights: Array, scale: Array) -> tuple[Array, Array]:
        """b and the weights for a fit. Huber's pull of a far outlier does not depend on how far it
        is, so it is brought nearer, which keeps its square in range."""
        if self.loss != "huber":
            return chains.b, weights
        xp, pull = self.xp, self.threshold * scale[:, None]
        typical = xp.maximum(pull, chains.rounding[:, None] / _EPS)
        is_far = weights < pull / (FARTHEST * typical)
        if chains.given is not None:
            is_far &= chains.given > 0
        if not bool(is_far.any()):
            return chains.b, weights
        # It stays far beyond the fit as well, or it would hold the fit where that is.
        fitted = times(xp, self.problem.select(chains.chosen), chains.x)
        roots = 1.0 if chains.given is None else chains.given**0.5
        reach = FARTHEST * xp.maximum(typical, roots * xp.abs(fitted))
        is_far &= weights < pull / reach
        nearer = fitted + xp.sign(chains.b - fitted) * reach / roots
        return xp.where(is_far, nearer, chains.b), xp.where(is_far, pull / reach, weights)

    def one_round(self, chains: _Chains) -> _Chains:
        xp, single = self.xp, self.stage.single
        residuals = times(xp, self.problem.select(chains.chosen), chains.x)
        residuals -= chains.b
        sizes, noise = chains.sizes(residuals), RESIDUAL_ROUNDINGS * chains.rounding
        scale = xp.where(chains.counts > 0, _median(sizes, chains.counts), 0) / NORMAL_QUARTILE
        scale = xp.maximum(scale, noise)
        sizes *= (1 / (self.threshold * scale))[:, None]
        weights = _weights(self.loss, sizes)
        fit = self.refit(chains, *self.within_reach(chains, weights, scale), self.settings)
        change = row_squares(xp.subtract(chains.weights, weights, out=chains.weights)) ** 0.5
        chains = chains.stepped(fit["x"], weights, (change < NEAR_WEIGHTS) & (chains.rounds > 2))
        to_go = chains.slowness * row_squares(chains.step) ** 0.5
        x_norm = row_squares(fit["x"]) ** 0.5
        settled = (to_go <= SETTLED_X[single] * x_norm) & (to_go < np.inf)
        fit["error"] += self.stage.answer_eps + xp.where(
            to_go > 0, SLOWNESS_MARGIN * to_go / x_norm, 0
        )
        # A large coefficient must not hide that the others still move.
        settled &= change <= SETTLED_WEIGHTS[single] + self.problem.m**0.5 * noise / scale
        self.monitor.poll()
        moving = ~settled & (fit["status"] == 0)
        given_up = moving & ((chains.rounds > MOST_ROUNDS) | self.monitor.stop)
        fit["status"][given_up] = int(Status.STOPPED if self.monitor.stop else Status.MAX_SWEEPS)
        self.monitor.saw_failure |= bool(given_up.any())
        return self.without(chains, ~moving | given_up, fit)

    def finish(self, chosen: Array) -> None:
        """Adds what belongs to the final x alone."""
        xp, at, problem = self.xp, slice(chosen[0], chosen[-1] + 1), self.problem.select(chosen)
        found = {name: values[at] for name, values in self.found.items()}
        found["residual"][...] = reported_residual(
            xp, problem, self.stage, found["x"], found["status"]
        )
        if not self.asked.uncertainty:
            return
        chains, weights = self.load(chosen), wide(found["weights"])
        # Huber's first estimate, H1, is that of a plain fit to his pseudo-observations.
        slopes, fitted = _slopes(self.loss, weights), times(xp, problem, found["x"])
        mean = slopes.sum(axis=1) / chains.counts
        spread = row_squares(slopes) / chains.counts / mean**2 - 1
        factor = (1 + found["rank"] / chains.counts * spread) / mean
        pseudo = fitted + factor[:, None] * weights * (chains.b - fitted)
        fit = self.fit(problem.with_rows(b=pseudo), self.asked)
        for name in fit.keys() & {"stderr", "covariance", "sigma", "dof"}:
            found[name][...] = converted(fit[name], found[name].dtype)
        if bool((found["rank"] < fit["rank"]).any()):  # the rows that kept a weight see less
            marking = self.settings._replace(undetermined="nan")
            is_known = self.refit(chains, chains.b, weights, marking)["determined"]
            found["stderr"][~is_known] = np.nan
            if "covariance" in found:
                found["covariance"][~(is_known[:, :, None] & is_known[:, None])] = np.nan


def solve(problem: Problem, settings: Settings, xp: Any, monitor: Monitor) -> Solved:
    weights = xp.ones((problem.chains, problem.m), problem.dtype)
    if not (problem.chains and problem.m and problem.n):
        solved = _engine.solve(problem, settings, xp, monitor)
        solved.out.arrays["weights"] = weights
        return solved
    backend, (first, *_), *_ = _engine.planned(problem, settings, xp)
    if not first.recipe.is_direct:
        raise ValueError("loss needs a factorisation in each round, and A is too large for one")
    out = Outputs.empty(first, problem.chains, xp)
    out.arrays["weights"], loop = weights, _Reweighting(problem, settings, out, monitor)
    size = max(1, CHUNK_ENTRIES[backend.name in ("cuda", "cupy")] // problem.m)
    chunks = np.split(np.arange(problem.chains), range(size, problem.chains, size))
    with np.errstate(all="ignore"):
        chains = None
        for chosen in chunks:  # the slow chains of one go on with the next
            chains = chains.joined(loop.begin(chosen)) if chains else loop.begin(chosen)
            while len(chains.chosen) > (0 if chosen is chunks[-1] else size // 4):
                chains = loop.one_round(chains)
            monitor.launched(int(chosen[-1]) + 1 - len(chains.chosen), 0)
        if settings.loss == "bisquare":
            loop.regain_rank()
        for chosen in chunks:
            loop.finish(chosen)
    return Solved(out, first, backend.name)
