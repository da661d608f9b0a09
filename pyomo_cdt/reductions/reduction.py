"""What every rewrite of a model has in common, and a chain of them."""

from __future__ import annotations

from collections.abc import Iterable
from typing import ClassVar

from pyomo_cdt.canonical.wrapper import Wrapper
from pyomo_cdt.extraction.formulation import Formulation, Values


class Reduction:
    """Makes ``after`` from ``before``.

    Its contract: every feasible point goes ``forward`` to a feasible point whose value, under the
    ``wrapper``, is no greater. So the wrapper takes a bound on ``after`` to one on ``before``.
    """

    most_rounds: ClassVar[int] = 1  # of applying it, while it finds more to do
    is_exact = True  # whether every feasible point also comes back to one; if not, it relaxes
    wrapper = Wrapper()

    def __init__(self, before: Formulation, after: Formulation) -> None:
        self.before, self.after = before, after

    @classmethod
    def find(cls, formulation: Formulation) -> Reduction | None:
        """The reduction of this formulation, if there is anything to do."""
        raise NotImplementedError

    def forward(self, values: Values) -> None:
        """Add values for the variables that it brings in."""

    def backward(self, values: Values) -> None:
        """Add values for the variables that it takes out."""

    @property
    def notes(self) -> list[str]:
        """What it did, for the log."""
        return []


class Chain(Reduction):
    """Those of some reductions that apply, one after another."""

    def __init__(self, formulation: Formulation, kinds: Iterable[type[Reduction]]) -> None:
        super().__init__(formulation, formulation)
        self.steps: list[Reduction] = []
        for kind in kinds:
            for _ in range(kind.most_rounds):
                if (step := kind.find(self.after)) is None:
                    break
                self.steps.append(step)
                self.after = step.after
        self.is_exact = all(step.is_exact for step in self.steps)
        self.wrapper = Wrapper(tuple(a for step in self.steps[::-1] for a in step.wrapper.layers))

    def forward(self, values: Values) -> None:
        for step in self.steps:
            step.forward(values)

    def backward(self, values: Values) -> None:
        for step in reversed(self.steps):
            step.backward(values)

    @property
    def notes(self) -> list[str]:
        return [note for step in self.steps for note in step.notes]
