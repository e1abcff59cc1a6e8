"""The arrays that backends fill, and their conversion to a Result."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ._arrays import Array, Home, converted, module_of, on_device
from ._checks import ALWAYS_FITS, fits_in_memory
from ._headers import constant
from ._result import History, Result, Status
from ._stage import HANDED_ON, Stage

DENSE_CURVE_POINTS = constant("kDenseCurvePoints")


class Output(NamedTuple):
    axes: str  # a letter for each axis after the batch's
    dtype: str  # or "x" for that of x, and "real" for that of its real part
    blank: float = 0  # for a chain that is handed on
    wanted: Callable[[Any], Any] | None = None  # by these Settings; unless it is always there

    def type_for(self, x: np.dtype[Any]) -> np.dtype[Any]:
        return (
            x
            if self.dtype == "x"
            else np.dtype(x.char.lower() if self.dtype == "real" else self.dtype)
        )


# The arrays of a Result, but for `converged`. Every adapter reads this one table.
OUTPUTS = {
    "x": Output("n", "x"),
    "status": Output("", "int32", HANDED_ON),
    "residual": Output("", "float64", np.inf),
    "sweeps": Output("", "float64"),
    "steps": Output("", "int64"),
    "rank": Output("", "int32", -1),
    "condition": Output("", "float64", np.nan),
    "stderr": Output("n", "real", np.nan, lambda s: s.uncertainty),
    "covariance": Output("nN", "x", np.nan, lambda s: s.uncertainty == "covariance"),
    "sigma": Output("", "float64", np.nan, lambda s: s.uncertainty),
    "dof": Output("", "int32", -1, lambda s: s.uncertainty),
    "damp": Output("", "float64", np.nan, lambda s: getattr(s, "chooses_damp", None)),
    "weights": Output("m", "real", np.nan, lambda s: getattr(s, "loss", None)),
    "error": Output("", "float32", np.nan),  # a million tiny fits notice each byte that they write
}
# The stages also say which unknowns the data determines, if the others are to become NaN.
_FILLED = OUTPUTS | {"determined": Output("n", "bool", True)}
_ALWAYS = {name: np.dtype(v.dtype) for name, v in OUTPUTS.items() if not (v.wanted or v.axes)}
_OF_THE_LAST_STAGE = _FILLED.keys() - {"x", "residual", "error", "sweeps", "steps"}
_TRUTHS = (np.False_, np.True_)  # a comparison of NumPy scalars takes several microseconds
_first = operator.itemgetter(0)


def wanted_outputs(settings: Any) -> dict[str, Output]:
    return {name: v for name, v in OUTPUTS.items() if v.wanted is None or v.wanted(settings)}


def curve_capacity(stage: Stage) -> int:
    """An upper limit on a curve's points. Should one run out, its last point is overwritten."""
    if not stage.history:
        return 0
    if stage.check_every:
        return int(stage.max_sweeps / stage.check_every) + 32
    spread = math.log(max(1, stage.max_sweeps / DENSE_CURVE_POINTS))
    return int(min(stage.max_sweeps, DENSE_CURVE_POINTS * (1.6 + spread))) + 3


def bytes_per_chain(stage: Stage) -> int:
    form = stage.form
    vectors = 1 + bool(stage.uncertainty) + form.n * (stage.uncertainty == "covariance")
    return vectors * form.n * form.dtype.itemsize + 52 + 16 * curve_capacity(stage)


def check_size(stage: Stage) -> None:
    chains = stage.form.chains
    if (size := chains * bytes_per_chain(stage)) > ALWAYS_FITS:
        advice = "solve fewer systems in a call"
        if stage.history:
            advice += "; with history=True, lower max_sweeps or raise check_every"
        fits_in_memory(f"the result for {chains:,} systems", size, advice)


class Outputs:
    """Flat arrays for some chains: those of OUTPUTS, and the residual curves."""

    def __init__(self, arrays: dict[str, Array]) -> None:
        self.arrays = arrays

    @classmethod
    def empty(cls, stage: Stage, chains: int, xp: Any) -> Outputs:
        # The direct route takes no steps, and leaves their count alone.
        n, kind = stage.form.n, stage.form.dtype
        arrays = {"x": xp.empty((chains, n), kind)}
        for name, dtype in _ALWAYS.items():
            arrays[name] = (xp.zeros if name == "steps" else xp.empty)(chains, dtype)
        for name, v in wanted_outputs(stage).items() if stage.uncertainty else ():
            if v.wanted:
                arrays[name] = xp.full((chains, *[n] * len(v.axes)), v.blank, v.type_for(kind))
        if stage.marks_undetermined:
            arrays["determined"] = xp.ones((chains, n), bool)
        if stage.history:
            arrays["curve"] = xp.empty((curve_capacity(stage), chains, 2), "float64")
            arrays["curve_length"] = xp.zeros(chains, "int64")
        return cls(arrays)

    @classmethod
    def handed_on(cls, stage: Stage, chains: int, xp: Any) -> Outputs:
        out = cls.empty(stage, chains, xp)
        out.clear()
        return out

    def is_writable(self, stage: Stage, on_gpu: bool) -> bool:
        """Whether that stage's kernel can write here. If not, it fills chunks to `put`."""
        return on_device(x := self.arrays["x"]) == on_gpu and x.dtype == stage.form.dtype

    def clear(self, chosen: Array | None = None) -> None:
        """Marks these chains, or all, as handed on."""
        at = ... if chosen is None else module_of(self.arrays["x"]).asarray(chosen)
        for name, array in self.arrays.items():
            if name in _FILLED or chosen is None:
                array[at] = _FILLED[name].blank if name in _FILLED else 0

    def merge(self, chosen: Array, part: Outputs, keeps_better: bool) -> None:
        """Enter a later stage's results for the `chosen` chains, whose work adds up.

        With `keeps_better`, a chain that still fails keeps the x of the smaller residual.
        """
        own, new = self.arrays, part.arrays
        xp = module_of(own["x"])
        every = slice(None) if len(chosen) == len(own["x"]) else xp.asarray(chosen)
        own["sweeps"][every] += new["sweeps"]
        own["steps"][every] += new["steps"]
        for name in new.keys() & _OF_THE_LAST_STAGE:
            own[name][every] = converted(new[name], own[name].dtype)
        taken = new["status"] != HANDED_ON
        if keeps_better:
            taken &= (new["status"] == 0) | ~(own["residual"][every] < new["residual"])
        if not bool(taken.all()):
            every = xp.asarray(chosen)[taken]
            new = {name: new[name][taken] for name in ("x", "residual", "error")}
        own["x"][every] = converted(new["x"], own["x"].dtype)
        own["residual"][every], own["error"][every] = new["residual"], new["error"]

    def replace(self, chosen: Array, part: Outputs) -> None:
        """Enter other results for the `chosen` chains, but for their curves."""
        at = (
            slice(None)
            if len(chosen) == len(self.arrays["x"])
            else module_of(self.arrays["x"]).asarray(chosen)
        )
        for name in part.arrays.keys() & _FILLED.keys():
            self.arrays[name][at] = part.arrays[name]

    def end_curves(self, chosen: Array | None) -> None:
        """Add a point for the x that a chain now has, unless it is handed on."""
        arrays, xp = self.arrays, module_of(self.arrays["x"])
        chains = xp.arange(len(arrays["x"])) if chosen is None else xp.asarray(chosen)
        chains = chains[arrays["status"][chains] != HANDED_ON]
        self.add_points(chains, arrays["sweeps"][chains], arrays["residual"][chains], False)

    def add_points(
        self, chains: Array, sweeps: Any, residual: Array, replaces: bool = True
    ) -> None:
        """To the residual curves. With `replaces`, in place of a point for the same sweep."""
        curve, lengths = self.arrays["curve"], self.arrays["curve_length"]
        xp, point = module_of(curve), lengths[chains]
        if replaces:
            point = point - ((point > 0) & (curve[..., 0][point - 1, chains] == sweeps))
        point = xp.minimum(point, len(curve) - 1)
        curve[..., 0][point, chains], lengths[chains] = sweeps, point + 1
        curve[..., 1][point, chains] = xp.fmin(residual, np.finfo(float).max)

    def put(self, start: int | Array, part: Outputs) -> None:
        """Copy in a chunk that was solved elsewhere, from that chain on or at those places."""
        if isinstance(start, int):
            at = slice(start, start + len(part.arrays["x"]))
        else:
            at = module_of(self.arrays["x"]).asarray(start)
        for name, values in part.arrays.items():
            own = self.arrays[name]
            if name == "curve":
                values = values[: int(part.arrays["curve_length"].max())]
                own[: len(values), at] = _moved(values, own)
            else:
                own[at] = _moved(converted(values, own.dtype), own)

    def mark_undetermined(self) -> None:
        """Writes the NaN of `undetermined="nan"`. It comes last, so nothing computes with it."""
        arrays, xp = self.arrays, module_of(self.arrays["x"])
        has_input = arrays["status"] != int(Status.NONFINITE_INPUT)
        arrays["x"] = xp.where(arrays["determined"] & has_input[:, None], arrays["x"], np.nan)

    def result(self, shape: tuple[int, ...], method: str, backend: str, home: Home) -> Result:
        def reshaped(array: Array) -> Any:
            return home.wrap(array.reshape(shape + array.shape[1:]))

        shaped = _first if not shape and home.library == "numpy" else reshaped
        fields = {name: shaped(v) for name, v in self.arrays.items() if name in OUTPUTS}
        if shaped is _first:
            fields["converged"] = _TRUTHS[not fields["status"]]
        else:
            fields["converged"] = shaped(self.arrays["status"] == 0)
        if "curve" in self.arrays:
            fields["history"] = self._history(shaped)
        result = object.__new__(Result)  # a frozen class's own __init__ is slow
        vars(result).update(fields, method=method, backend=backend)
        return result

    def _history(self, shaped: Callable[[Array], Any]) -> History:
        curve, length = self.arrays["curve"], self.arrays["curve_length"]
        xp = module_of(curve)
        longest = int(length.max()) if len(length) else 0
        points = xp.minimum(xp.arange(longest)[None, :], length[:, None] - 1)
        chains = xp.arange(len(length))[:, None]
        sweeps, residual = (shaped(curve[..., k][points, chains]) for k in (0, 1))
        return History(sweeps, residual, shaped(length))


def _moved(values: Array, like: Array) -> Array:
    if on_device(like):
        return module_of(like).asarray(values)
    return values.get() if on_device(values) else np.asarray(values)
