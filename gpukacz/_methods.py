"""The methods' options, and what each method asks of a backend."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from ._checks import choice, number

ORDERS = ("weighted", "uniform", "shuffle", "cyclic")  # as in kernels/order.h


class Recipe(NamedTuple):
    """A method as the backends see it. Its header in kernels/methods lists the same needs."""

    name: str
    options: tuple[float, float] = (0.0, 0.0)
    vectors: int = 0  # of length n
    memory: int = 0  # vectors of length m
    cold: bool = False  # one more, which few chains need
    depth: int | None = 0  # of the search history; None lets it deepen
    projects: bool = False  # chains that share A can run side by side
    moves_all: bool = False  # a step changes every entry of x, however sparse its row
    patience: int = 0  # sweeps without progress to tolerate, for each dimension

    @property
    def kernel(self) -> str:
        return self.name.replace("-", "_")


LSTSQ = Recipe("lstsq", vectors=8, depth=None, projects=True, patience=2)


@dataclass(frozen=True)
class GK:
    """Shuffled sweeps with a search over their history: the default.

    `depth` is how many directions the search keeps. None deepens it as the solve goes on.
    """

    depth: int | None = None

    def __post_init__(self) -> None:
        if self.depth is not None:
            number("depth", self.depth, positive=True, whole=True)

    def _recipe(self) -> Recipe:
        depth = None if self.depth is None else int(self.depth)
        return Recipe("gk", vectors=2, cold=True, depth=depth, projects=True, patience=2)


@dataclass(frozen=True)
class RK:
    """Randomized Kaczmarz. `order` is "weighted", "uniform", "shuffle" or "cyclic"."""

    order: str = "weighted"
    relax: float = 1.0

    def __post_init__(self) -> None:
        choice("order", self.order, ORDERS)
        number("relax", self.relax, positive=True, below=2)

    def _recipe(self) -> Recipe:
        return Recipe("rk", (ORDERS.index(self.order), self.relax), projects=True)


@dataclass(frozen=True)
class SAG:
    """The stochastic average gradient, with step size `step` / (mean squared row norm)."""

    step: float = 0.5

    def __post_init__(self) -> None:
        number("step", self.step, positive=True)

    def _recipe(self) -> Recipe:
        # Near its largest stable step, the residual swings for long before it shows a trend.
        return Recipe("sag", (self.step, 0), vectors=2, memory=1, moves_all=True, patience=10)


@dataclass(frozen=True)
class SAGRK:
    """A SAG step, then a projection. `relaxed=True` is "sag-rk2", which saves a dot product."""

    step: float = 1.0
    relaxed: bool = False

    def __post_init__(self) -> None:
        number("step", self.step, positive=True)
        if self.relaxed not in (True, False):
            raise TypeError(f"relaxed must be True or False, got {self.relaxed!r}")

    def _recipe(self) -> Recipe:
        name = "sag-rk2" if self.relaxed else "sag-rk"
        return Recipe(name, (self.step, 0), vectors=2, memory=1, moves_all=True)


@dataclass(frozen=True)
class APK:
    """Kaczmarz with a diagonal preconditioner, refitted after every `interval` sweeps.

    `alpha` pulls the fit towards the identity. A wide system does not get its minimum-norm answer.
    """

    alpha: float = 0.1
    interval: int = 10

    def __post_init__(self) -> None:
        number("alpha", self.alpha, positive=True)
        number("interval", self.interval, positive=True, below=2**30, whole=True)

    def _recipe(self) -> Recipe:
        return Recipe("apk", (self.alpha, self.interval), vectors=4, memory=3)


@dataclass(frozen=True)
class AdaGrad:
    """Kaczmarz preconditioned by `lambda0` + 1 / (`zeta` + the root of the summed gradients²).

    A wide system does not get its minimum-norm answer.
    """

    lambda0: float = 0.2
    zeta: float = 1e-8

    def __post_init__(self) -> None:
        number("lambda0", self.lambda0)
        number("zeta", self.zeta, positive=True)

    def _recipe(self) -> Recipe:
        return Recipe("adagrad", (self.lambda0, self.zeta), vectors=2)


@dataclass(frozen=True)
class ARK:
    """Kaczmarz with Nesterov's acceleration.

    `lambda_min` is the least non-zero eigenvalue of AᴴA once A's rows have unit norm. None
    estimates it from 15 plain sweeps.
    """

    lambda_min: float | None = None

    def __post_init__(self) -> None:
        if self.lambda_min is not None:
            number("lambda_min", self.lambda_min)

    def _recipe(self) -> Recipe:
        known = -1 if self.lambda_min is None else self.lambda_min
        return Recipe("ark", (known, 0), vectors=2, moves_all=True)


Method = GK | RK | SAG | SAGRK | APK | AdaGrad | ARK

BY_NAME: dict[str, Method] = {
    "gk": GK(),
    "rk": RK(),
    "sag": SAG(),
    "sag-rk": SAGRK(),
    "sag-rk2": SAGRK(relaxed=True),
    "apk": APK(),
    "adagrad": AdaGrad(),
    "ark": ARK(),
}


def recipe_for(method: str | Method, bounded: bool) -> Recipe:
    if isinstance(method, str):
        if method == "auto":
            method = "rk" if bounded else "gk"
        if method not in BY_NAME:
            choice("method", method, ("auto", *BY_NAME))
        method = BY_NAME[method]
    elif not isinstance(method, Method):
        raise TypeError(
            f"method must be a name ({', '.join(map(repr, BY_NAME))}) or an options object such "
            f"as gpukacz.RK(order='shuffle'); got {method!r}"
        )
    recipe = method._recipe()
    if bounded and recipe.name != "rk":
        raise ValueError(
            f"bounds in solve need method 'rk' or 'auto', got {recipe.name!r}; "
            "for the true bounded minimiser use gpukacz.lstsq"
        )
    return recipe
