"""Replace a quaternion, or three Euler angles, by the rotation matrix through which they act.

A residual such as ``R p + t - s`` then is linear, and a rigid fit is a quadratic over rotations.
Every point of the model has a matrix of the same value, so bounds carry over. A matrix comes back
unless the bounds on the variables leave out its rotation.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from pyomo_cdt.extraction.algebra import ONE, Poly
from pyomo_cdt.extraction.formulation import Formulation, Row, Values, Variable
from pyomo_cdt.graph.point import VIOLATION
from pyomo_cdt.numerics.arrays import csr
from pyomo_cdt.reductions.angles.harmonics import Wave, find_waves
from pyomo_cdt.reductions.angles.reduction import Angles
from pyomo_cdt.reductions.convex_terms import is_canonical
from pyomo_cdt.reductions.reduction import Reduction
from pyomo_cdt.reductions.rotations.euler import EulerAngles, find_euler_angles
from pyomo_cdt.reductions.rotations.expansions import Expansions
from pyomo_cdt.reductions.rotations.group import Group
from pyomo_cdt.reductions.rotations.matrices import Rewriter
from pyomo_cdt.reductions.rotations.quaternions import Quaternion, find_quaternions
from pyomo_cdt.runtime.words import count

MOST_PASSES = 4  # over the model: for all groups, and again without those that had better stay
FEW_UNKNOWNS = 6  # boxes can prove a general part of this size, but not with a matrix in it
STRAY = VIOLATION / 10  # a value that far outside its bounds is there by a solver's tolerance


class _Entry(NamedTuple):
    """Of a matrix. It stands in for a component of the model, to give a name."""

    first: Any  # the component of the group's first variable
    number: int

    @property
    def name(self) -> str:
        return f"rotation({self.first.name})[{self.number // 3},{self.number % 3}]"


class _Misfits(Exception):
    """Its argument is the groups that the model does not use through their rotations alone."""


class Rotations(Reduction):
    def __init__(self, before: Formulation, groups: list[Group], waves: dict[int, Wave]) -> None:
        algebra, gone = before.algebra.copy(), {s for group in groups for s in group.symbols}
        norms = {id(group.row) for group in groups if isinstance(group, Quaternion)}
        rows = [row for row in before.rows if id(row) not in norms and _limited(row) not in gone]
        expansions, polys = Expansions(algebra, groups, waves), _polys(before, rows)
        read = [expansions.read(p) if expansions.holds_group(p) else None for p in polys]
        if misfits := {group for group in groups if not group.conventions}:
            raise _Misfits(misfits)

        self._entries = {group: [algebra.new_symbol() for _ in range(9)] for group in groups}
        rewrite = Rewriter(algebra, expansions, self._entries)
        objective, _, *polys = (p if new is None else rewrite(new) for p, new in zip(polys, read))
        self._others = rows = [row._replace(poly=poly) for row, poly in zip(rows, polys)]
        variables = {s: variable for s, variable in before.variables.items() if s not in gone}
        for group, symbols in self._entries.items():
            for number, symbol in enumerate(symbols):
                name = _Entry(group.variables[0].component, number)
                # The rows imply these bounds, but random starts are drawn between them.
                variables[symbol] = Variable(-1.0, 1.0, False, math.nan, name)
        rows = rows + [row for each in self._entries.items() for row in _rotation_rows(*each)]
        nodes = before.source.atoms
        nodes = {new: nodes[old] for new, old in rewrite.renamed.items() if old in nodes} | nodes
        source = replace(before.source, atoms=nodes)
        super().__init__(before, Formulation(algebra, source, variables, objective, rows))
        self.is_exact = all(group.is_exact for group in groups)

    @classmethod
    def find(cls, formulation: Formulation) -> Rotations | None:
        try:
            groups, waves = _candidates(formulation)
            for _ in range(MOST_PASSES):
                if not groups:
                    break
                try:
                    found = cls(formulation, groups, waves)
                    if not (staying := found._better_as_written()):
                        return found
                except _Misfits as misfits:
                    [staying] = misfits.args
                groups = [group for group in groups if group not in staying]
        except (ArithmeticError, RecursionError):  # the second for products nested hundreds deep
            pass
        return None

    def _better_as_written(self) -> set[Group]:
        """The groups with which the solve might go worse than without their matrices."""
        after, groups, algebra = self.after, self._entries, self.after.algebra
        if not self.is_exact:  # it may be solved in vain, so it must be quick
            is_constrained = any(_limited(row) not in self.before.variables for row in self._others)
            if is_constrained or algebra.has_atoms(after.objective):
                return {group for group in groups if not group.is_exact}
        if is_canonical(after):
            return set()
        # A general fit is searched best without constraints, which angles do not need. Their
        # matrix repays that only in quadratic terms, which give a start.
        terms = ({key: 1.0} for key in after.objective)
        plain = algebra.reachable(term for term in terms if not algebra.has_atoms(term))
        sizes = _part_sizes(self.before)
        staying = {
            group
            for group, entries in groups.items()
            if sizes[group.symbols[0]] <= FEW_UNKNOWNS
            or (isinstance(group, EulerAngles) and plain.isdisjoint(entries))
        }
        return staying if staying and Angles.find(after) is None else set()

    @property
    def notes(self) -> list[str]:
        quaternions = sum(isinstance(group, Quaternion) for group in self._entries)
        numbers = {"quaternion": quaternions, "Euler angle": 3 * (len(self._entries) - quaternions)}
        kinds = " and ".join(count(number, noun) for noun, number in numbers.items() if number)
        matrices = "a rotation matrix" if len(self._entries) == 1 else "rotation matrices"
        return [f"{kinds} replaced by {matrices}"]

    def forward(self, values: Values) -> None:
        """A matrix gets a value if any of its group has one."""
        for group, symbols in self._entries.items():
            given = [values[symbol] for symbol in group.symbols]
            if any(map(math.isfinite, given)):
                given = [x if math.isfinite(x) else x0 for x, x0 in zip(given, group.start)]
                values.update(zip(symbols, group.matrix(given) or ()))

    def backward(self, values: Values) -> None:
        """A rotation that the bounds leave out stays outside them, for the audit to refuse."""
        for group, symbols in self._entries.items():
            matrix = [values[symbol] for symbol in symbols]
            found = group.values(matrix) if math.isfinite(sum(matrix)) else group.start
            for symbol, variable, x in zip(group.symbols, group.variables, found):
                inside = variable.nearest(x)
                values[symbol] = inside if abs(x - inside) <= STRAY else x


def _polys(formulation: Formulation, rows: list[Row]) -> list[Poly]:
    """The objective, the functions that may be undefined, and these rows."""
    undefined = dict.fromkeys(formulation.algebra.domains, 1.0)
    return [formulation.objective, undefined, *(row.poly for row in rows)]


def _limited(row: Row) -> Any:
    """The key of a row that has only one."""
    is_single = len(row.poly) == 1 + (ONE in row.poly)
    return next(key for key in row.poly if key != ONE) if is_single else None


def _candidates(formulation: Formulation) -> tuple[list[Group], dict[int, Wave]]:
    """The groups that are worth a try, and the sines and cosines."""
    algebra, rows = formulation.algebra, formulation.rows
    trigonometric = [s for s, atom in algebra.atoms.items() if atom.function in ("sin", "cos")]
    if not (trigonometric or (algebra.atoms and rows)):
        return [], {}
    variables, polys = _free_variables(formulation), _polys(formulation, rows)
    quaternions = list(find_quaternions(rows, variables))
    for symbol in (symbol for each in quaternions for symbol in each.symbols):
        del variables[symbol]
    groups: list[Group] = []
    # In a model that is quadratic in it, a quaternion stays: its sphere gives a tighter bound.
    if quaternions:
        atoms = {s for poly in polys for s in algebra.mentioned(poly) if s in algebra.atoms}
        buried = algebra.reachable(algebra.atoms[atom].argument for atom in atoms)
        groups += [each for each in quaternions if not buried.isdisjoint(each.symbols)]
    linear = (
        s for s in trigonometric if algebra.atoms[s].argument.keys() - {ONE} <= variables.keys()
    )
    units, waves = find_waves(formulation, list(linear))
    return [*groups, *find_euler_angles(algebra, polys, variables, units, waves)], waves


def _free_variables(formulation: Formulation) -> dict[int, Variable]:
    """The continuous ones that have room to move, with the limits of their own rows as bounds."""
    variables = dict(formulation.variables)
    for row in formulation.rows:
        formulation.algebra.spend(1)
        if (symbol := _limited(row)) in variables:
            low, high = row.narrowed(variables[symbol].bounds, row.poly[symbol])
            variables[symbol] = variables[symbol]._replace(lower=low, upper=high)
    return {s: v for s, v in variables.items() if v.lower < v.upper and not v.is_integer}


def _rotation_rows(group: Group, symbols: list[int]) -> list[Row]:
    """Two orthonormal columns, and their cross product as the third."""
    u, v, w = (symbols[k::3] for k in range(3))

    def pair(a: int, b: int) -> tuple[int, int]:
        return min(a, b), max(a, b)

    inner = [(u, u, 1.0), (u, v, 0.0), (v, v, 1.0)]
    levels: list[tuple[Poly, float]] = [
        (dict.fromkeys(map(pair, a, b), 1.0), c) for a, b, c in inner
    ]
    for i, j, k in (0, 1, 2), (1, 2, 0), (2, 0, 1):
        levels.append(({w[i]: 1.0, pair(u[j], v[k]): -1.0, pair(u[k], v[j]): 1.0}, 0.0))
    return [Row(group.owner, poly, level, level, VIOLATION) for poly, level in levels]


def _part_sizes(formulation: Formulation) -> list[int]:
    """For each symbol, the number of variables that terms and rows connect it with."""
    algebra = formulation.algebra
    ties = [{key: 1.0} for key in formulation.objective] + [row.poly for row in formulation.rows]
    live = algebra.reachable(ties) & algebra.atoms.keys()
    ties += [{**algebra.atoms[atom].argument, atom: 1.0} for atom in live]
    members = (list(algebra.mentioned(poly)) for poly in ties)
    edges = np.array([(each[0], s) for each in members for s in each], int).reshape(-1, 2)
    graph = csr(np.ones(len(edges)), edges[:, 0], edges[:, 1], (algebra.symbols, algebra.symbols))
    parts, labels = connected_components(graph, directed=False)
    return np.bincount(labels[list(formulation.variables)], minlength=parts)[labels].tolist()
