"""What the two compiled backends share: staging a chunk's inputs, and the loop of launches."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from ..._arrays import Array, module_of
from ..._matrices import Matrix
from ..._monitor import Monitor
from ..._operand import Items, Operand
from ..._problem.problem import Problem
from ..._stage import Stage
from .layout import needs_adjoint
from .params import Params

LAUNCH_SECONDS = 0.1
MAX_CHUNK_CHAINS = 1 << 22


def _dense(penalty: Matrix, move: Callable[[Array, np.dtype[Any]], Array]) -> Array:
    dtype = penalty.values.dtype
    rows = move(penalty.on_host(dtype) if penalty.is_sparse else penalty.values.array, dtype)
    return module_of(rows).ascontiguousarray(rows)


class Stager:
    """Brings each chunk's inputs to the `place` where the kernel runs. What all share moves once.

    `move(array, dtype)` returns what the kernel can read, and `copied(operand)` says whether that
    makes a copy.
    """

    def __init__(
        self,
        problem: Problem,
        stage: Stage,
        place: Hashable,
        move: Callable[[Array, np.dtype[Any]], Array],
        copied: Callable[[Operand], bool],
    ) -> None:
        self.problem, self.place, self.move, self.copied = problem, place, move, copied
        self.operands, self.matrices = problem.operands(), {"a": problem.a}
        if needs_adjoint(stage):
            self.matrices["adjoint"] = problem.a.adjoint()
            self.operands["adjoint"] = problem.a.adjoint().values
        if stage.recipe.is_direct:
            del self.operands["seed"]
        self.shared: dict[str, Items] = {}
        if stage.form.penalties and stage.kernel.endswith("gram") and problem.penalty:
            self.operands["strength"] = self.operands.pop("damp")
            self.shared["penalty"] = Items(_dense(problem.penalty, move))
        if problem.places is not None:
            self.shared["places"] = Items(move(problem.places, problem.places.dtype))
        if problem.is_prepared and problem.a.values.is_shared and not stage.recipe.is_direct:
            sizes = problem.a.kept.get(
                ("sizes", place), lambda: [move(v, v.dtype) for v in problem.a.sizes()]
            )
            self.shared |= {"a_peak": Items(sizes[0]), "row_norms": Items(sizes[1])}

    def bytes_per_chain(self) -> int:
        """What staging allocates."""
        varying = (v for v in self.operands.values() if not v.is_shared and self.copied(v))
        return sum(v.item_bytes for v in varying) * (1 + (self.problem.chosen is not None))

    def _structure(self, matrix: Matrix) -> dict[str, Array]:
        def move() -> list[Array]:
            return [self.move(part, part.dtype) for part in matrix.structure.values()]

        return dict(zip(matrix.structure, matrix.kept.get(self.place, move), strict=True))

    def stage(self, start: int, stop: int) -> dict[str, Items]:
        problem, move, inputs = self.problem, self.move, self.shared.copy()
        # A prepared batch of matrices stays where it was brought, if it came in one piece.
        keeps = problem.is_prepared and stop - start == math.prod(problem.shape)
        for name, matrix in self.matrices.items():
            if matrix.is_sparse:
                inputs |= {f"{name}.{k}": Items(v) for k, v in self._structure(matrix).items()}
        for name, operand in self.operands.items():
            if name in inputs:
                continue
            if operand.is_shared and not self.copied(operand) and self.place == "cpu":
                inputs[name] = Items(operand.flat)
                continue
            in_place = problem.chosen is not None and not self.copied(operand)
            if name in self.matrices and (operand.is_shared or (keeps and operand.count == stop)):
                values, index = self.matrices[name].moved(self.place, move), None
            else:
                values, index = problem.take(operand, start, stop, in_place)
                values = move(values, operand.dtype)
            inputs[name] = Items(values, None if index is None else move(index, index.dtype))
            if operand.is_shared:
                self.shared[name] = inputs[name]
        return inputs


def launch_until_done(
    params: Params, launch: Callable[[], list[int]], monitor: Monitor, budget: int
) -> None:
    """`launch` runs the kernel once, and returns the words of the chunk's Queue.

    The budget of work adapts so that a launch takes about LAUNCH_SECONDS. With a callback it
    starts small, so that even a short solve can be watched and stopped.
    """
    if monitor.callback is not None:
        budget = min(budget, 1 << 12)
    while True:
        params.set(budget=budget, stop=monitor.stop)
        started = time.perf_counter()
        _, finished, steps, unconverged, *_ = launch()
        seconds = time.perf_counter() - started
        monitor.launched(finished, steps, unconverged)
        if finished == params["chains"]:
            return monitor.chunk_done(finished, steps, unconverged)
        params.set(resume=1)
        budget = next_budget(budget, seconds)


def next_budget(budget: int, seconds: float) -> int:
    return max(1, min(int(budget * min(4, LAUNCH_SECONDS / max(seconds, 1e-9))), 1 << 40))
