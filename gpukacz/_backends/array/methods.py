"""Each method's step over a batch of chains. The headers in kernels/methods give the formulas."""

from __future__ import annotations

from ..._arrays import Array
from . import search
from .chains import Chains
from .order import SHUFFLE, UNIFORM, WEIGHTED
from .rows import Row, abs2, norm, reciprocal, usable


class Method:
    """`run` adds each step's |r|² to `c.misfit`."""

    can_diverge = keeps_last = False

    def __init__(self, c: Chains) -> None:
        self.xp, self.options = c.xp, c.job.recipe.options
        self.start(c)

    def start(self, c: Chains) -> None:
        c.cumulative = self.xp.cumsum(c.rows.weights(c.item), axis=1)

    def run(self, c: Chains, sweep: int, span: range) -> None:
        raise NotImplementedError

    def end_segment(self, c: Chains, sweep: int, segment: range) -> Array:
        """Returns which chains give up their course, and want their iterate checked."""
        return c.full(False)

    def recover(self, c: Chains, mask: Array) -> None:
        """Called once the chosen chains have gone back to their best iterate."""


class Rk(Method):
    keeps_last = True

    def start(self, c: Chains) -> None:
        c.cumulative = None
        if self.options[0] == WEIGHTED:
            super().start(c)

    def run(self, c: Chains, sweep: int, span: range) -> None:
        order, relax = self.options
        for i, row in c.visit(c.rows, int(order), sweep, span, c.cumulative):
            c.misfit += c.project(row, c.x, c.b[i], relax)[0]
            if c.bounded:
                row.put(c.x, self.xp.clip(row.get(c.x), row.get(c.lo), row.get(c.hi)))


class Gk(Method):
    def start(self, c: Chains) -> None:
        search.open_search(c, c.x, search.ONCE_NEEDED)
        search.open_run(c, c.x, c.b)
        c.gain = c.full(0.0)

    def run(self, c: Chains, sweep: int, span: range) -> None:
        for i, row in c.visit(c.rows, SHUFFLE, sweep, span):
            misfit, gain = c.project(row, c.stepped, c.aimed[i])
            c.misfit += misfit
            c.gain += gain
        c.x = self.xp.where((c.care == search.CAREFUL)[:, None], c.x, c.stepped)

    def end_segment(self, c: Chains, sweep: int, segment: range) -> Array:
        steps, c.x = len(segment), search.close_run(c)
        retreated, exhausted = search.advance(
            c, c.x, c.n, c.gain, steps, steps == c.m, c.full(True)
        )
        search.turn_careful(c, c.x, retreated | exhausted)
        search.open_run(c, c.x, c.b)
        c.gain = c.full(0.0)
        return retreated | exhausted


class Sag(Method):
    can_diverge = True

    def start(self, c: Chains) -> None:
        super().start(c)
        total_w = c.cumulative[:, -1:]
        eta = self.xp.where(total_w > 0, self.options[0] / total_w, 0)
        c.eta, c.g, c.phi = self.xp.minimum(eta, 1e30).astype(c.real), c.zeros(c.n), c.zeros(c.m)

    def run(self, c: Chains, sweep: int, span: range) -> None:
        form = c.job.recipe.name
        for i, row in c.visit(c.rows, WEIGHTED, sweep, span, c.cumulative):
            r = c.b[i] - row.dot(c.x)
            c.misfit += abs2(r)
            row.add(c.g, row.along(-r - c.phi[i]))
            c.phi[i] = -r
            c.x -= c.eta * c.g
            if form != "sag":
                r = r if form == "sag-rk2" else c.b[i] - row.dot(c.x)
                row.add(c.x, row.along(c.step_length(row, r)[0]))

    def recover(self, c: Chains, mask: Array) -> None:
        c.eta[mask], c.g[mask], c.phi[mask] = c.eta[mask] / 2, 0, 0


class Preconditioned(Method):
    can_diverge = True

    def run(self, c: Chains, sweep: int, span: range) -> None:
        for i, row in c.visit(c.rows, WEIGHTED, sweep, span, c.cumulative):
            self.step(c, row, c.b[i])

    def step(self, c: Chains, row: Row, target: Array) -> tuple[Array, Array]:
        """Returns its length, and the row's scaled squared norm."""
        r = target - row.dot(c.x)
        c.misfit += abs2(r)
        s = self.scales(c, row, r)
        scaled_w = usable(self.xp, (s * abs2(row.a)).sum(axis=1))
        length = reciprocal(self.xp, scaled_w) * r
        row.add(c.x, s * row.along(length))
        return length, scaled_w

    def scales(self, c: Chains, row: Row, r: Array) -> Array:
        return row.get(c.s)


class AdaGrad(Preconditioned):
    def start(self, c: Chains) -> None:
        super().start(c)
        unit = 1 / (c.a_scale.astype(float) * c.b_scale)
        c.unit = self.xp.nan_to_num(unit.astype(c.real))[:, None]
        c.squares = c.zeros(c.n).real.copy()

    def scales(self, c: Chains, row: Row, r: Array) -> Array:
        row.add(c.squares, abs2(r)[:, None] * abs2(row.a))
        return self.options[0] + 1 / (self.options[1] + c.unit * row.get(c.squares) ** 0.5)

    def recover(self, c: Chains, mask: Array) -> None:
        c.squares[mask] = 0


class Apk(Preconditioned):
    def start(self, c: Chains) -> None:
        super().start(c)
        c.s, c.lengths, c.sound = c.zeros(c.n).real + 1, c.zeros(c.m), c.full(False)

    def stage(self, sweep: int) -> int:
        """Negative in a sampled sweep, 0 in the recorded one, 1 in the replay."""
        return sweep % (int(self.options[1]) + 2) - int(self.options[1])

    def run(self, c: Chains, sweep: int, span: range) -> None:
        replay = self.stage(sweep)
        if replay < 0:
            return super().run(c, sweep, span)
        for position, (i, row) in enumerate(c.visit(c.rows, SHUFFLE, sweep - replay, span)):
            length, scaled_w = self.step(c, row, c.b[i])
            if not replay:
                c.lengths[i] = length
                continue
            u = row.along(c.step_length(row, scaled_w * c.lengths[i])[0])
            if span.start + position > 0:
                row.add(c.fit, (u.conj() * (row.get(c.x) - row.get(c.past))).real)
                row.add(c.energy, abs2(u))
            row.add(c.past, row.get(c.s) * row.along(c.lengths[i]))

    def end_segment(self, c: Chains, sweep: int, segment: range) -> Array:
        xp = self.xp
        if segment.stop == c.m and self.stage(sweep + 1) == 0:
            c.past, c.fit, c.energy, c.sound = c.x.copy(), 0 * c.s, 0 * c.s, c.full(True)
        elif segment.stop == c.m and self.stage(sweep) == 1:
            alpha = usable(xp, self.options[0] * c.energy.sum(axis=1) / max(c.n, 1))[:, None]
            fitted = xp.fmax((c.fit + alpha) / (c.energy + alpha), 0.01)
            c.s = xp.where((alpha > 0) & c.sound[:, None], fitted, c.s)
            c.cumulative = xp.cumsum(c.rows.weights(c.item, c.s), axis=1)
        return c.full(False)

    def recover(self, c: Chains, mask: Array) -> None:
        c.s[mask], c.sound[mask] = 1, False
        c.cumulative[mask] = self.xp.cumsum(c.rows.weights(c.item[mask]), axis=1)


class Ark(Method):
    can_diverge = True
    FIRST_LOOK, SECOND_LOOK = 5, 15

    def start(self, c: Chains) -> None:
        self.burning_in = self.options[0] < 0
        self.accelerate(c, c.full(float(self.options[0])))

    def accelerate(self, c: Chains, lam: Array) -> None:
        c.lam, c.gamma, c.v = self.xp.minimum(lam, c.m / 2), c.full(0.0), c.x.copy()

    def run(self, c: Chains, sweep: int, span: range) -> None:
        m = c.m
        for i, row in c.visit(c.rows, UNIFORM, sweep, span):
            if self.burning_in:
                c.misfit += c.project(row, c.x, c.b[i])[0]
                continue
            half = (1 - c.lam * c.gamma**2) / (2 * m)
            c.gamma = half + (half**2 + c.gamma**2) ** 0.5
            alpha = (m - c.gamma * c.lam) / (c.gamma * (m * m - c.lam))
            c.x += alpha.astype(c.real)[:, None] * (c.v - c.x)
            c.v = c.x + (1 - c.gamma * c.lam / m).astype(c.real)[:, None] * (c.v - c.x)
            r = c.b[i] - row.dot(c.x)
            c.misfit += abs2(r)
            length = c.step_length(row, r)[0]
            row.add(c.x, row.along(length))
            row.add(c.v, row.along(c.gamma.astype(c.real) * length))

    def end_segment(self, c: Chains, sweep: int, segment: range) -> Array:
        xp, looks = self.xp, sweep + 1 in (self.FIRST_LOOK, self.SECOND_LOOK)
        if self.burning_in and looks and segment.stop == c.m:
            per_row = reciprocal(xp, c.rows.weights(c.item)) ** 0.5
            residual = norm(per_row * c.rows.residual(c.item, c.x, c.b))
            if sweep + 1 == self.FIRST_LOOK:
                c.first_residual = residual
            else:
                ratio = xp.maximum(xp.fmin(residual / c.first_residual, 0.99), 1e-30)
                steps = (self.SECOND_LOOK - self.FIRST_LOOK) * c.m
                self.accelerate(c, -c.m * xp.expm1(xp.log(ratio) / (2 * steps)))
                self.burning_in = False
        return c.full(False)

    def recover(self, c: Chains, mask: Array) -> None:
        larger = self.xp.clip(4 * c.lam, 1e-8, c.m / 2)
        c.lam[mask], c.gamma[mask], c.v[mask] = larger[mask], 0, c.x[mask]


METHODS: dict[str, type[Method]] = {
    "gk": Gk,
    "rk": Rk,
    "sag": Sag,
    "sag-rk": Sag,
    "sag-rk2": Sag,
    "apk": Apk,
    "adagrad": AdaGrad,
    "ark": Ark,
}
