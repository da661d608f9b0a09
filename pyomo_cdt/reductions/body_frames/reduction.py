"""Turn residuals from the frame of a body into that of the world.

An orthogonal R keeps lengths, so ``|R'u + c|^2 = |u + R c|^2`` at every feasible point. Where u is
affine the left side is quartic and the right side quadratic, which makes a pose graph a quadratic
over rotations. No variable changes.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from pyomo_cdt.extraction.algebra import ITEM_WORK, Algebra, Poly, add_into, pruned
from pyomo_cdt.extraction.formulation import Formulation
from pyomo_cdt.reductions.body_frames.components import Frame, Residual, linear_in
from pyomo_cdt.reductions.body_frames.matrices import Block, Matrix, find_blocks
from pyomo_cdt.reductions.reduction import Reduction
from pyomo_cdt.runtime.words import count

MOST_SYMBOLS = 60  # of a residual; one between two poses with lever arms has 24
MOST_OPEN = 16  # incomplete vectors that a residual is tried with, which keeps the time linear


class BodyFrames(Reduction):
    def __init__(self, before: Formulation, blocks: dict[int, Block]) -> None:
        self._algebra = algebra = before.algebra.copy()
        self._blocks, self._turned = blocks, 0
        undefined = dict.fromkeys(algebra.domains, 1.0)
        for symbol in sorted(algebra.reachable([*before.polys, undefined]) & algebra.atoms.keys()):
            atom = algebra.atoms[symbol]
            algebra.atoms[symbol] = atom._replace(argument=self._rewritten(atom.argument))
        objective = self._rewritten(before.objective)
        rows = [row._replace(poly=self._rewritten(row.poly)) for row in before.rows]
        # Off the feasible set the two sides differ, so the graph must be written anew as well.
        source = before.source.as_polys()
        after = replace(before, algebra=algebra, source=source, objective=objective, rows=rows)
        super().__init__(before, after)

    @classmethod
    def find(cls, formulation: Formulation) -> BodyFrames | None:
        atoms = formulation.algebra.atoms.values()
        if not (formulation.rows and any(atom.function == "quadratic" for atom in atoms)):
            return None
        if not (blocks := find_blocks(formulation)):
            return None
        try:
            found = cls(formulation, blocks)
        except (ArithmeticError, ValueError):  # a sum of products overflows
            return None
        return found if found._turned else None

    @property
    def notes(self) -> list[str]:
        return [f"{count(self._turned, 'residual vector')} turned out of a rotating frame"]

    def _rewritten(self, poly: Poly) -> Poly:
        """The poly with each complete set of components replaced."""
        gone: set[Any] = set()
        squares: Poly = {}
        candidates = self._candidates(poly)
        for block in sorted(candidates, key=lambda block: block.symbols):
            for matrix in block.matrices:
                for residuals in candidates[block].values():
                    left = [residual for residual in residuals if residual.key not in gone]
                    for frame in self._complete_frames(matrix, left):
                        gone.update(residual.key for residual, _ in frame.members)
                        add_into(squares, frame.squares(self._algebra))
                        self._turned += 1
        if not gone:
            return poly
        return pruned(add_into({key: c for key, c in poly.items() if key not in gone}, squares))

    def _candidates(self, poly: Poly) -> dict[Block, dict[frozenset[int], list[Residual]]]:
        """The squared residuals that are linear in a block, by it and by their other variables."""
        algebra, blocks = self._algebra, self._blocks
        found: dict[Block, dict[frozenset[int], list[Residual]]] = defaultdict(dict)
        for key, weight in poly.items():
            if (inside := _squared_quadratic(algebra, key)) is None:
                continue
            symbols = algebra.mentioned(inside)
            if len(symbols) > MOST_SYMBOLS:
                continue
            for block in dict.fromkeys(blocks[s] for s in symbols if s in blocks):
                if (parts := linear_in(algebra, inside, block)) is not None:
                    others = frozenset(symbols - set(block.symbols))
                    found[block].setdefault(others, []).append(Residual(key, weight, *parts))
        return found

    def _complete_frames(self, matrix: Matrix, residuals: list[Residual]) -> Iterator[Frame]:
        """Several measurements may share one u, and their components may come in any order."""
        frames: list[Frame] = []
        for residual in residuals:
            self._algebra.spend(ITEM_WORK * len(residual.factors))
            frame = next((each for each in frames[:MOST_OPEN] if each.takes(residual)), None)
            if frame is None:
                if (frame := Frame(matrix, residual)).takes(residual):
                    frames.append(frame)
            elif frame.is_complete:
                frames.remove(frame)
                yield frame


def _squared_quadratic(algebra: Algebra, key: Any) -> Poly | None:
    """The quadratic of which this key is the square, if there is one."""
    atom = algebra.atoms.get(key[0]) if type(key) is tuple and key[0] == key[1] else None
    return atom.argument if atom is not None and atom.function == "quadratic" else None
