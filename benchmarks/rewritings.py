"""Ways to write a model of ``random_models`` in Pyomo, all with the same optimum.

The algebra is done in fractions, so that each number in the Pyomo model is rounded once.
"""

import math
import operator as op
from collections import defaultdict
from fractions import Fraction
from functools import reduce

import numpy as np
import pyomo.environ as pyo
from random_models import FUNCTIONS, OFFSET, Row, corner_row, decimal, pick

SPELLINGS = ("multiplied out", "factored", "named", "epigraph")
NEARBY = ("units", "origin", "order", "factors", "redundant row", "tight row", *SPELLINGS)
DISTANT = ("far row", "linear offset")  # large numbers that have no bearing on the answer
CHANGES = (*NEARBY, *DISTANT)
RELATIONS = {"<=": op.le, ">=": op.ge, "==": op.eq}
FARTHEST = 9  # the power of ten of the farthest origin, in the drawn model's units
FARTHEST_EXPANDED = 1  # multiplying out about a farther one leaves too few digits to judge


def draw_changes(rng):
    return tuple(NEARBY[i] for i in sorted(rng.permutation(len(NEARBY))[: rng.integers(1, 4)]))


def draw_distant_changes(rng):
    return (*draw_changes(rng)[: rng.integers(2)], pick(rng, DISTANT))


class Written:
    """``model`` in Pyomo. Its variables are ``x = unit * (t + origin)`` for the drawn ``t``."""

    def __init__(self, drawn, changes, seed):
        self.drawn, self.changes = drawn, changes
        self.model = m = pyo.ConcreteModel()
        m.zero = pyo.Param(initialize=0.0, mutable=True)
        m.shared = pyo.Expression(pyo.Any)
        m.y = pyo.VarList()
        m.rows = pyo.ConstraintList()
        self.definitions = []  # each further variable, with its value as an expression
        self._held = {}
        # A stream for each change, so that leaving one out does not alter the others.
        self._rng = {name: np.random.default_rng([*seed, k]) for k, name in enumerate(CHANGES)}
        self._add_variables()
        rows = [*drawn.rows, *self._redundant_rows(), *self._far_rows()]
        for row in self._ordered(rows):
            factor = self._factor(6)
            body = self._expression(_times(factor, row.body))
            m.rows.add(RELATIONS[row.relation](body, float(factor * row.side)))
        self._add_objective()

    def place(self, t):
        """Put every variable at the point that stands for ``t``."""
        for x, unit, origin, value in zip(self.x, self.units, self.origins, t):
            x.set_value(float(unit * (Fraction(value) + origin)), skip_validation=True)
            x.set_value(float(np.clip(x.value, *_ends(x))), skip_validation=True)
        for y, expression in self.definitions:
            y.set_value(float(pyo.value(expression)), skip_validation=True)

    def point(self):
        """The ``t`` that the variables stand for. One without a value is in no expression."""
        return np.array(
            [
                np.clip(0.0, *v.ends()) if x.value is None else float(Fraction(x.value) / u - o)
                for x, u, o, v in zip(self.x, self.units, self.origins, self.drawn.variables)
            ]
        )

    def __str__(self):
        m = self.model
        lines = [
            f"{v.name} in {v.domain} {v.bounds}, at {v.value}"
            for v in m.component_data_objects(pyo.Var)
        ]
        lines += [f"{e.name} = {e.expr}" for e in m.shared.values()]
        lines.append(f"{m.goal.sense} {m.goal.expr}")
        return "\n".join([*lines, *(str(row.expr) for row in m.rows.values())])

    def _add_variables(self):
        variables, self.units, self.origins = self.drawn.variables, [], []
        expanded = {"multiplied out", "factored"} & set(self.changes)
        places = self._ordered(range(len(variables)))
        self.model.x = pyo.Var(range(len(variables)))
        self.x = [self.model.x[place] for place in places]
        for x, variable in zip(self.x, variables):
            unit, origin = Fraction(1), Fraction(0)
            if "units" in self.changes:
                rng = self._rng["units"]
                unit = pick(rng, (1, 1, -1)) * (unit if variable.integer else _magnitude(rng, 6))
            if "origin" in self.changes:
                rng = self._rng["origin"]
                power = int(rng.integers((FARTHEST_EXPANDED if expanded else FARTHEST) + 1))
                origin = decimal(rng, -1, 1) * 10**power + decimal(rng, -1, 1)
                origin = Fraction(round(origin)) if variable.integer else origin
            ends = [
                None if end is None else float(unit * (end + origin))
                for end in (variable.lower, variable.upper)
            ][:: 1 if unit > 0 else -1]
            if variable.integer:
                x.domain = pyo.Binary if ends == [0, 1] else pyo.Integers
            x.bounds = ends
            self.units.append(unit)
            self.origins.append(origin)

    def _add_objective(self):
        rng = self._rng["epigraph"]
        self.weight = self._factor(8) * pick(self._rng["factors"], (1, 1, -1))
        terms = self._ordered(self.drawn.terms)
        split = rng.integers(len(terms)) if "epigraph" in self.changes else len(terms)
        parts = [self._expression(_times(self.weight, ("+", *terms[:split])))] if split else []
        if terms[split:]:
            rest = self._expression(("+", *terms[split:]))
            parts.append(float(self.weight) * self._define(rest, op.ge))
        if "tight row" in self.changes:
            parts.append(float(self.weight) * self._add_tight_row())
        if "linear offset" in self.changes:
            parts.append(float(self.weight) * self._add_offset())
        self.model.goal = pyo.Objective(expr=sum(parts), sense=1 if self.weight > 0 else -1)

    def _add_tight_row(self):
        """New variables with one feasible point in decimals. Returns a cost that is zero there."""
        rng = self._rng["tight row"]
        if rng.random() < 0.5:
            a, b = decimal(rng, 0.1, 1), decimal(rng, 0.1, 1)
            domain = pick(rng, (pyo.Reals, pyo.Integers))
            u, v, w = (self._pinned(1, ends, domain) for ends in ((1, 2), (1, 2), (0, 1)))
            self.model.rows.add(float(a) * u + float(b) * v <= float(a + b) * w)
        else:
            early, wait = 10 ** int(rng.integers(7)) + decimal(rng, 0, 1), decimal(rng, 0.1, 1)
            u = self._pinned(early, (early, early + 5), pyo.Reals)
            v = self._pinned(early + wait, (early - 5, early + wait), pyo.Reals)
            self.model.rows.add(u + float(wait) <= v)
        return (u - u.lb) * pick(rng, (0, 1))

    def _add_offset(self):
        """A new variable that follows the first at a distance. Returns a cost that is zero then."""
        rng, y = self._rng["linear offset"], self.model.y.add()
        slope, offset = decimal(rng, -2, 2), OFFSET * decimal(rng, -1, 1)
        target = self._expression(("*", slope, ("var", 0))) + float(offset)
        self.definitions.append((y, target))
        if rng.random() < 0.7:
            return (y - target) ** 2
        self.model.rows.add(y >= target)
        return y - target

    def _pinned(self, value, ends, domain):
        y = self.model.y.add()
        y.domain, y.bounds = domain, [float(end) for end in ends]
        self.definitions.append((y, float(value)))
        return y

    def _redundant_rows(self):
        if "redundant row" not in self.changes:
            return []
        rng, variables = self._rng["redundant row"], self.drawn.variables
        first, last, a = ("var", 0), ("var", len(variables) - 1), decimal(rng, 0.1, 3)
        options = [Row(("**", ("+", first, ("*", a, last), a), 2), ">=", -decimal(rng, 0, 1))]
        if any(None not in (v.lower, v.upper) for v in variables):
            options.append(corner_row(rng, variables, "<="))
        options += [Row(("*", a, row.body), row.relation, a * row.side) for row in self.drawn.rows]
        return [pick(rng, options)]

    def _far_rows(self):
        """Stay out of a small ball far away or, if the box allows, inside a huge one."""
        if "far row" not in self.changes:
            return []
        rng, variables = self._rng["far row"], self.drawn.variables
        centre = [OFFSET * decimal(rng, 0.1, 1) * pick(rng, (1, -1)) for _ in variables]
        square = ("+", *(("**", ("+", ("var", i), -c), 2) for i, c in enumerate(centre)))
        if all(None not in (v.lower, v.upper) for v in variables) and rng.random() < 0.5:
            return [Row(square, "<=", 4 * sum(c * c for c in centre))]
        return [Row(square, ">=", decimal(rng, 1, 100))]

    def _factor(self, powers):
        return _magnitude(self._rng["factors"], powers) if "factors" in self.changes else 1

    def _ordered(self, items):
        if "order" not in self.changes:
            return list(items)
        return [items[i] for i in self._rng["order"].permutation(len(items))]

    def _define(self, expression, relation=op.eq):
        y = self.model.y.add()
        self.model.rows.add(relation(y, expression))
        self.definitions.append((y, expression))
        return y

    def _expression(self, tree):
        tree = self._moved(tree)
        if "multiplied out" in self.changes:
            tree = _respelt(tree, _monomials)
        elif "factored" in self.changes:
            tree = _respelt(tree, _horner)
        return self._build(tree)

    def _moved(self, tree):
        if not isinstance(tree, tuple):
            return tree
        if tree[0] != "var":
            return (tree[0], *map(self._moved, tree[1:]))
        unit, origin = self.units[tree[1]], self.origins[tree[1]]
        tree = ("+", tree, -unit * origin) if origin else tree
        return tree if unit == 1 else ("/", tree, unit)

    def _build(self, tree):
        if not isinstance(tree, tuple):
            return tree if isinstance(tree, int) else float(tree)
        operator, *operands = tree
        if operator == "var":
            return self.x[operands[0]]
        if operator in ("shared", "defined"):
            if tree not in self._held:
                inner, shared = self._build(operands[0]), self.model.shared
                if operator == "shared":
                    shared[len(shared)] = inner
                self._held[tree] = (
                    shared[len(shared) - 1] if operator == "shared" else self._define(inner)
                )
            return self._held[tree]
        if operator in ("+", "*"):
            combine = op.add if operator == "+" else op.mul
            return reduce(combine, map(self._build, self._ordered(operands)))
        first, *rest = map(self._build, operands)
        if operator == "muted":
            return self.model.zero * first
        if operator == "/":
            return first / rest[0]
        if "named" in self.changes and self._rng["named"].random() < 0.6:
            first = self._define(first)
        if operator in FUNCTIONS:
            return abs(first) if operator == "abs" else getattr(pyo, operator)(first)
        return first ** rest[0]


def _ends(x):
    return -math.inf if x.lb is None else x.lb, math.inf if x.ub is None else x.ub


def _magnitude(rng, powers):
    return decimal(rng, 1, 9) * Fraction(10) ** int(rng.integers(-powers, powers))


def _times(factor, tree):
    return tree if factor == 1 else ("*", Fraction(factor), tree)


def _respelt(tree, spell):
    """The tree with each largest polynomial in it written by ``spell``."""
    if not isinstance(tree, tuple) or tree[0] == "var":
        return tree
    polynomial = _polynomial(tree)
    if polynomial and any(polynomial) and max(map(len, polynomial)) <= 6:
        return spell(polynomial)
    return (tree[0], *(_respelt(operand, spell) for operand in tree[1:]))


def _polynomial(tree):
    """Coefficients by sorted tuples of variables, or None for a tree that is no polynomial."""
    if not isinstance(tree, tuple):
        return {(): Fraction(tree)}
    operator, *operands = tree
    if operator == "var":
        return {(operands[0],): Fraction(1)}
    if operator == "**" and isinstance(operands[1], int) and operands[1] > 0:
        operator, operands = "*", [operands[0]] * operands[1]
    elif operator == "/" and not isinstance(operands[1], tuple):
        operator, operands = "*", [operands[0], 1 / operands[1]]
    if operator not in ("+", "*") or None in (parts := [*map(_polynomial, operands)]):
        return None
    if operator == "+":
        return _collected(item for part in parts for item in part.items())
    return reduce(
        lambda p, q: _collected((tuple(sorted(i + j)), p[i] * q[j]) for i in p for j in q), parts
    )


def _collected(items):
    total = defaultdict(Fraction)
    for monomial, coefficient in items:
        total[monomial] += coefficient
    return {monomial: coefficient for monomial, coefficient in total.items() if coefficient}


def _monomials(polynomial):
    def powers(monomial):
        counts = {("var", i): monomial.count(i) for i in monomial}
        return [x if count == 1 else ("**", x, count) for x, count in counts.items()]

    return ("+", *(("*", c, *powers(monomial)) for monomial, c in polynomial.items()))


def _horner(polynomial):
    if not any(polynomial):
        return polynomial[()]
    i = min(monomial[0] for monomial in polynomial if monomial)
    inner = {monomial[1:]: c for monomial, c in polynomial.items() if i in monomial}
    rest = {monomial: c for monomial, c in polynomial.items() if i not in monomial}
    product = ("*", ("var", i), _horner(inner))
    return ("+", product, _horner(rest)) if rest else product
