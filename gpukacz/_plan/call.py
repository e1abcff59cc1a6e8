"""What a plan is made from."""

from __future__ import annotations

from typing import NamedTuple

from .._matrices.sparsity import Sparsity
from .._problem.problem import Form
from .._stage import Machine, Stage
from .costs import Costs, costs_of


class Call(NamedTuple):
    form: Form  # with any penalty as rows
    base: Stage  # the call's tolerances; every stage is made from this one
    machine: Machine
    sparsity: Sparsity | None = None  # if the pattern has been looked at
    dense_cost: float = float("inf")  # what a sparse factor has to beat

    @property
    def backend(self) -> str:
        return self.machine.backend

    @property
    def costs(self) -> Costs:
        return costs_of(self.form, self.backend)
