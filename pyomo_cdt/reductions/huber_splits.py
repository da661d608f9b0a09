"""Huber's loss written as a minimum over variables of its own, which can then be dropped.

With ``h = huber(r^2 / d^2)``, each of these has the least value ``d^2 h``::

    (r - s)^2 + 2 d |s|
    (r - p + n)^2 + 2 d (p + n)    over p, n >= 0
    u^2 + 2 d v                    over v >= 0 and |r| <= u + v

The part of r beyond the threshold goes to s, to p or n, or to v, and u takes the rest.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

from pyomo_cdt.extraction.algebra import ONE, Poly, add_into, is_affine, pruned, scaled
from pyomo_cdt.extraction.formulation import Formulation, Row, Values
from pyomo_cdt.extraction.huber import base_of, cancel, proportion
from pyomo_cdt.reductions.reduction import Reduction

FREE, NONNEGATIVE = (-math.inf, math.inf), (0.0, math.inf)


class Split(NamedTuple):
    residual: Poly
    threshold: float
    weight: float
    parts: dict[str, tuple[int, float]]  # by its letter above: a symbol, and its factor there
    keys: list[Any]  # those of the objective that the loss replaces
    rows: tuple[int, ...] = ()


class HuberSplits(Reduction):
    def __init__(self, before: Formulation, splits: list[Split]) -> None:
        self._splits, algebra, objective = splits, before.algebra, dict(before.objective)
        for residual, threshold, weight, _, keys, _ in splits:
            for key in keys:
                del objective[key]
            loss = algebra.function("huber", scaled(algebra.square(residual), threshold**-2))
            add_into(objective, loss, weight * threshold**2)
        spent = {k for split in splits for k in split.rows}
        rows = [row for k, row in enumerate(before.rows) if k not in spent]
        super().__init__(before, replace(before, objective=objective, rows=rows))

    @classmethod
    def find(cls, formulation: Formulation) -> HuberSplits | None:
        splits = [
            split
            for split in _Finder(formulation).splits()
            if 0 < split.threshold < math.inf and cls._pays(formulation, split.residual)
        ]
        return cls(formulation, splits) if splits else None

    @staticmethod
    def _pays(formulation: Formulation, residual: Poly) -> bool:
        """A linear residual keeps its variables, which make a convex quadratic program of it."""
        return not is_affine(residual) or formulation.algebra.has_atoms(residual)

    @property
    def dropped(self) -> set[int]:
        return {symbol for split in self._splits for symbol, _ in split.parts.values()}

    def backward(self, values: Values) -> None:
        """The dropped variables get their best values, given those of all others."""
        algebra = self.before.algebra
        algebra.evaluate_atoms(algebra.reachable(split.residual for split in self._splits), values)
        for split in self._splits:
            r = algebra.evaluate(split.residual, values)
            near = min(abs(r), split.threshold)
            far = math.copysign(abs(r) - near, r)
            best = {"s": far, "p": max(far, 0.0), "n": max(-far, 0.0), "u": near, "v": abs(far)}
            for letter, (symbol, factor) in split.parts.items():
                values[symbol] = self.before.variables[symbol].nearest(best[letter] / factor)


class AllHuberSplits(HuberSplits):
    """Those of linear residuals too."""

    @staticmethod
    def _pays(formulation: Formulation, residual: Poly) -> bool:
        return True


class _Finder:
    def __init__(self, formulation: Formulation) -> None:
        self._formulation, self._algebra = formulation, formulation.algebra
        self._prices: dict[int, tuple[int, float]] = {}  # of a variable's size: the key, the cost
        for key, cost in formulation.objective.items():
            if type(key) is int and cost > 0:
                atom = self._algebra.atoms.get(key)
                if atom is None and self._limits(key) == NONNEGATIVE:
                    self._prices[key] = key, cost
                elif atom is not None and atom.function == "abs" and len(atom.argument) == 1:
                    [(symbol, factor)] = atom.argument.items()
                    if self._limits(symbol) == FREE:
                        self._prices[symbol] = key, cost * abs(factor)

    def _limits(self, key: Any) -> tuple[float, float] | None:
        """None unless the key is a continuous variable."""
        variable = self._formulation.variables.get(key)
        return variable.bounds if variable is not None and not variable.is_integer else None

    @cached_property
    def _uses(self) -> Counter[int]:
        """How many keys mention each symbol, in all that still counts."""
        formulation, algebra = self._formulation, self._algebra
        polys = [formulation.objective, *(row.poly for row in formulation.rows)]
        live = algebra.reachable([*polys, dict.fromkeys(algebra.domains, 1.0)])
        polys += [algebra.atoms[s].argument for s in live if s in algebra.atoms]
        return Counter(s for poly in polys for key in poly for s in algebra.mentioned({key: 1}))

    @cached_property
    def _rows_of(self) -> dict[int, list[int]]:
        """The rows that hold each symbol linearly."""
        found = defaultdict(list)
        for k, row in enumerate(self._formulation.rows):
            for key in row.poly:
                found[key].append(k)
        return found

    def splits(self) -> Iterator[Split]:
        for key, weight in self._formulation.objective.items() if self._prices else ():
            if type(key) is tuple and key[0] == key[1] and weight > 0:
                is_variable = self._limits(key[0]) is not None
                split = (self._by_rows if is_variable else self._in_square)(key, weight)
                if split is not None:
                    yield split

    def _in_square(self, key: tuple[int, int], weight: float) -> Split | None:
        base, prices = base_of(self._algebra, key)[0], self._prices
        own = sorted((s for s in base if s in prices and self._uses[s] == 2), key=base.__getitem__)
        keys = [prices[s][0] for s in own]
        if not own or any(self._uses[s] != 1 for s in (key[0], *keys) if s in self._algebra.atoms):
            return None
        costs = [prices[s][1] / abs(base[s]) for s in own]
        if len(own) == 1 and keys != own:
            parts = {"s": (own[0], -base[own[0]])}
        elif len(own) == 2 and keys == own and base[own[0]] < 0 < base[own[1]]:
            parts = {"p": (own[0], -base[own[0]]), "n": (own[1], base[own[1]])}
        else:
            return None
        if not cancel(costs[0], -costs[-1]):
            return None
        residual = {s: c for s, c in base.items() if s not in own}
        return Split(residual, costs[0] / (2 * weight), weight, parts, [key, *keys])

    def _by_rows(self, key: tuple[int, int], weight: float) -> Split | None:
        u, rows = key[0], tuple(self._rows_of.get(key[0], ()))
        if len(rows) != 2 or self._uses[u] != 3:
            return None
        first, second = (_above(self._formulation.rows[k], u) for k in rows)
        own = [s for s in first if self._prices.get(s, (ONE,))[0] == s != ONE and s in second]
        own = [s for s in own if self._uses[s] == 3 and first[s] > 0]
        if len(own) != 1 or not cancel(first[v := own[0]], -second[v]):
            return None
        residual, opposite = (
            {s: c for s, c in side.items() if s not in (u, v)} for side in (first, second)
        )
        threshold = self._prices[v][1] / (2 * weight * first[v])
        low, high = self._limits(u) or FREE
        is_held = low > 0 or (high < threshold and not cancel(high, -threshold))
        if is_held or not cancel(proportion(residual, opposite), 1.0):
            return None
        return Split(residual, threshold, weight, {"u": (u, 1), "v": (v, first[v])}, [key, v], rows)


def _above(row: Row, u: int) -> Poly:
    """The row as ``u + ... >= 0``; empty if it says anything else."""
    level, other = (row.low, row.high) if row.poly[u] > 0 else (row.high, row.low)
    if math.isinf(level) or math.isfinite(other):
        return {}
    return scaled(pruned(add_into({ONE: -level}, row.poly)), 1 / row.poly[u])
