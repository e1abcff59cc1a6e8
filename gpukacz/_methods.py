"""The methods' options classes, and the list of their names."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field
from typing import ClassVar, Literal, NamedTuple

from ._checks import choice, number
from ._headers import option_names

ORDERS = ("weighted", "uniform", "shuffle", "cyclic")  # as in kernels/base/order.h
VIEWS = len(ORDERS)  # the order of a parallel beam


class Price(NamedTuple):
    """What a method that does not search takes on Gaussian matrices, to choose a device by."""

    sweeps: float = 1  # as a multiple of rk's
    fewest_sweeps: float = 0  # however tall A is
    step: float = 1  # likewise as a multiple of rk's


class Traits(NamedTuple):
    """A method's header declares the first eight too, and kernels/sweeps/method.h explains those.

    A kernel reports its own before it first runs, and is refused if they differ.
    """

    projects: bool = False
    searches: bool = False
    can_diverge: bool = False
    keeps_last: bool = False
    reads_residuals: bool = False
    takes_damp: bool = False
    uses_x0: bool = True
    shares_lanes: bool = True
    takes_bounds: bool = False
    least_norm: bool = True  # x - x0 stays in the row space of A
    uses_every_row: bool = True  # it tends to a solution of all equations, so x has a gradient
    patience: int = 0  # sweeps without progress to tolerate, for each dimension
    holds_many: bool = False  # a step holds more than two vectors of length n
    price: Price = Price()

    @property
    def bits(self) -> int:
        return sum(trait << k for k, trait in enumerate(self[:8]))


@dataclass(frozen=True, eq=False)
class Recipe:
    """A method as the backends see it. `file` names its header, and its module of array code."""

    name: str
    file: str = ""
    traits: Traits = field(default_factory=Traits)
    options: dict[str, float] = field(default_factory=dict)  # in the order of the header's Options
    depth: int | None = None  # the most directions for a search to keep; None leaves it open
    rows_in_step: int = 1
    sweeps_columns: bool = False
    is_direct: bool = False

    @functools.cached_property
    def kernel(self) -> str:
        return self.name.replace("-", "_")

    @property
    def public_name(self) -> str:
        return "direct" if self.is_direct else "gk" if self.sweeps_columns else self.name


COLUMN_SWEEPS = Recipe(
    "lstsq",
    traits=Traits(projects=True, searches=True, shares_lanes=False, patience=2),
    sweeps_columns=True,
)
LSMR = Recipe("lsmr")
# The direct route as a whole, and its stages.
DIRECT = Recipe("direct", is_direct=True)
PRODUCTS = Recipe("products", is_direct=True)
BANDED = Recipe("banded", is_direct=True)
EXTENDED_BANDED = Recipe("extended_banded", is_direct=True)
SQUARE_LU = Recipe("lu", is_direct=True)
CHOLESKY = Recipe("cholesky", is_direct=True)
AUGMENTED = Recipe("augmented", is_direct=True)
GRAM = Recipe("gram", is_direct=True)
BOUNDED = Recipe("bounded", is_direct=True)
DEPENDENT = Recipe("dependent", is_direct=True)
HOUSEHOLDER = Recipe("householder", is_direct=True)
EXTENDED = Recipe("extended", is_direct=True)
LAPACK = Recipe("lapack", is_direct=True)
BANDS = BANDED, EXTENDED_BANDED
LARGE = SQUARE_LU, CHOLESKY, AUGMENTED, LSMR  # these take one matrix at a time


class Method:
    """An options class. Each field of its header's `Options` is an attribute of the same name,
    or of that name after an underscore."""

    _file: ClassVar[str]  # kernels/sweeps/methods/{_file}.h
    _traits: ClassVar[Traits]

    @property
    def _name(self) -> str:
        return self._file

    @property
    def _depth(self) -> int | None:
        return None

    @property
    def _rows_in_step(self) -> int:
        return 1


@functools.lru_cache(64)
def recipe_of(method: Method) -> Recipe:
    options = {
        name: float(getattr(method, name if hasattr(method, name) else f"_{name}"))
        for name in option_names(method._file)
    }
    return Recipe(
        method._name, method._file, method._traits, options, method._depth, method._rows_in_step
    )


@dataclass(frozen=True)
class GK(Method):
    """Shuffled sweeps with the search of Gearhart and Koshy over their directions.

    `depth` is how many directions the search keeps. None deepens it as the solve goes on.
    """

    _file = "gk"
    _traits = Traits(projects=True, searches=True, takes_damp=True, patience=2)
    depth: int | None = None

    def __post_init__(self) -> None:
        if self.depth is not None:
            number("depth", self.depth, positive=True, whole=True)

    @property
    def _depth(self) -> int | None:
        return None if self.depth is None else int(self.depth)


@dataclass(frozen=True)
class RK(Method):
    """Randomized Kaczmarz. `order` is "weighted", "uniform", "shuffle" or "cyclic".

    A `ParallelBeam` is swept in the order "views", which is also what the default means for it:
    the views shuffled, and in each, the rays that share no pixel together.
    """

    _file = "rk"
    _traits = Traits(projects=True, keeps_last=True, takes_damp=True, takes_bounds=True)
    order: str = "weighted"
    relax: float = 1.0

    def __post_init__(self) -> None:
        choice("order", self.order, (*ORDERS, "views"))
        number("relax", self.relax, positive=True, below=2)

    @property
    def _order_kind(self) -> int:
        return VIEWS if self.order == "views" else ORDERS.index(self.order)


@dataclass(frozen=True)
class SAG(Method):
    """The stochastic average gradient, with step size `step` / (mean squared row norm)."""

    _file = "sag"
    # Near its largest stable step, the residual swings for long before it shows a trend.
    _traits = Traits(can_diverge=True, patience=10, price=Price(2, 70, 1.5))
    step: float = 0.5

    def __post_init__(self) -> None:
        number("step", self.step, positive=True)


@dataclass(frozen=True)
class SAGRK(Method):
    """A SAG step, then a projection. `relaxed=True` is "sag-rk2", which saves a dot product."""

    _file = "sag"
    _traits = SAG._traits._replace(price=Price(0.55, 25, 1.5))
    step: float = 1.0
    relaxed: bool = False

    def __post_init__(self) -> None:
        number("step", self.step, positive=True)
        if self.relaxed not in (True, False):
            raise TypeError(f"relaxed must be True or False, got {self.relaxed!r}")

    @property
    def _name(self) -> str:
        return "sag-rk2" if self.relaxed else "sag-rk"


@dataclass(frozen=True)
class APK(Method):
    """Kaczmarz with a diagonal preconditioner, refitted after every `interval` sweeps.

    `alpha` pulls the fit towards the identity. A wide system does not get its minimum-norm answer.
    """

    _file = "apk"
    _traits = Traits(can_diverge=True, least_norm=False, holds_many=True)
    alpha: float = 0.1
    interval: int = 10

    def __post_init__(self) -> None:
        number("alpha", self.alpha, positive=True)
        number("interval", self.interval, positive=True, below=2**30, whole=True)


@dataclass(frozen=True)
class AdaGrad(Method):
    """Kaczmarz preconditioned by `lambda0` + 1 / (`zeta` + the root of the summed gradients²).

    A wide system does not get its minimum-norm answer.
    """

    _file = "adagrad"
    _traits = Traits(can_diverge=True, least_norm=False, price=Price(step=4))
    lambda0: float = 0.2
    zeta: float = 1e-8

    def __post_init__(self) -> None:
        number("lambda0", self.lambda0)
        number("zeta", self.zeta, positive=True)


@dataclass(frozen=True)
class ARK(Method):
    """Kaczmarz with Nesterov's acceleration.

    `lambda_min` is the least non-zero eigenvalue of AᴴA once A's rows have unit norm. None
    estimates it from 15 plain sweeps.
    """

    _file = "ark"
    _traits = Traits(can_diverge=True, reads_residuals=True, price=Price(0.5, step=1.5))
    lambda_min: float | None = None

    def __post_init__(self) -> None:
        if self.lambda_min is not None:
            number("lambda_min", self.lambda_min)

    @property
    def _known_lambda(self) -> float:
        return -1 if self.lambda_min is None else self.lambda_min


@dataclass(frozen=True)
class Greedy(Method):
    """Each step projects onto the farthest of `sample` random rows. With m, it is Motzkin's."""

    _file = "greedy"
    _traits = Traits(keeps_last=True, shares_lanes=False, price=Price(0.3))
    sample: int = 8

    def __post_init__(self) -> None:
        number("sample", self.sample, positive=True, whole=True)

    @property
    def _rows_in_step(self) -> int:
        return int(self.sample) + 1


@dataclass(frozen=True)
class Quantile(Method):
    """Skips the rows whose distance is above the q-quantile, and converges on the others.

    `q` must be below the share of the equations that are right.
    """

    _file = "quantile"
    _traits = Traits(
        reads_residuals=True, shares_lanes=False, uses_every_row=False, price=Price(3, 1, 3)
    )
    q: float = 0.7

    def __post_init__(self) -> None:
        number("q", self.q, positive=True, below=1)


@dataclass(frozen=True)
class Bregman(Method):
    """Tends to the solution of least `l1` ‖x‖₁ + ‖x‖² / 2, which is sparse if `l1` is several times
    the size of its entries."""

    _file = "bregman"
    # The residual stands still for as long as z takes to reach l1.
    _traits = Traits(
        keeps_last=True,
        uses_x0=False,
        shares_lanes=False,
        least_norm=False,
        patience=100,
        price=Price(2),
    )
    l1: float = 1.0

    def __post_init__(self) -> None:
        number("l1", self.l1)


BY_NAME: dict[str, Method] = {
    "gk": GK(),
    "rk": RK(),
    "sag": SAG(),
    "sag-rk": SAGRK(),
    "sag-rk2": SAGRK(relaxed=True),
    "apk": APK(),
    "adagrad": AdaGrad(),
    "ark": ARK(),
    "greedy": Greedy(),
    "quantile": Quantile(),
    "bregman": Bregman(),
}


MethodName = Literal[
    "auto", "direct", "lsmr", "gk", "rk", "sag", "sag-rk", "sag-rk2", "apk", "adagrad", "ark",
    "greedy", "quantile", "bregman",
]  # fmt: skip
SOLVE_METHODS = ("auto", "direct", *BY_NAME, "lsmr")
LSTSQ_METHODS = {"auto": None, "direct": DIRECT, "gk": COLUMN_SWEEPS, "lsmr": LSMR}


def least_squares_recipe(method: str) -> Recipe | None:
    return LSTSQ_METHODS[choice("method", method, LSTSQ_METHODS)]


def recipe_for(method: str | Method, bounded: bool, damped: bool) -> Recipe | None:
    """For `solve`. None stands for "auto"."""
    if isinstance(method, str):
        if method == "auto":
            return None
        choice("method", method, SOLVE_METHODS)
        if method == "direct" and damped:
            raise ValueError("damp in solve means damped row sweeps; to factor, use gpukacz.lstsq")
        if method == "direct":
            return DIRECT
    elif not isinstance(method, Method):
        raise TypeError(
            f"method must be a name ({', '.join(map(repr, BY_NAME))}) or an options object such "
            f"as gpukacz.RK(order='shuffle'); got {method!r}"
        )
    recipe = LSMR if method == "lsmr" else recipe_of(BY_NAME.get(method, method))  # type: ignore[arg-type]
    for name, given in {"bounds": bounded, "damp": damped}.items():
        if given and not getattr(recipe.traits, f"takes_{name}"):
            able = [k for k, v in BY_NAME.items() if getattr(recipe_of(v).traits, f"takes_{name}")]
            raise ValueError(
                f"{name} in solve needs method {' or '.join(map(repr, [*able, 'auto']))}, got "
                f"{recipe.name!r}; for the true minimiser use gpukacz.lstsq"
            )
    return recipe
