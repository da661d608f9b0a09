"""Small models drawn from random expression trees with decimal data.

A tree is a ``Fraction`` or a tuple ``(operator, *operands)``. The operators are ``var``, ``+``,
``*``, ``/``, ``**``, the names in ``FUNCTIONS``, and three that say how their operand is held:
``shared`` in a named ``Expression``, ``defined`` by a variable and an equality, and ``muted`` by a
weight of zero in a mutable ``Param``.

The kind ``tree`` is any such model. The other ``KINDS`` are fits to data made at a known point,
whose objective is far larger elsewhere. They expose a gap that is measured away from the answer.
"""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

FUNCTIONS = ("sqrt", "abs", "exp", "log", "sin", "cos")
KINDS = ("tree", "recurrence", "offset", "integers")
OFFSET = 10**7  # the size of a map coordinate in metres


@dataclass(frozen=True)
class Variable:
    lower: Fraction | None
    upper: Fraction | None
    integer: bool = False

    def ends(self):
        return (
            -math.inf if self.lower is None else float(self.lower),
            math.inf if self.upper is None else float(self.upper),
        )


@dataclass(frozen=True)
class Row:
    body: tuple
    relation: str  # <=, >= or ==
    side: Fraction

    def violation(self, t):
        excess = evaluate(self.body, t) - float(self.side)
        return {"<=": excess, ">=": -excess, "==": abs(excess)}[self.relation]


@dataclass(frozen=True)
class Model:
    """Minimise the sum of the terms, subject to the rows."""

    variables: tuple[Variable, ...]
    terms: tuple[tuple, ...]
    rows: tuple[Row, ...]
    landmark: tuple[float, ...]  # a point of the box, in decimals, at which some rows are tight


def evaluate(tree, t):
    """The value at the points ``t[:, k]``, or NaN where the tree is not defined."""
    if not isinstance(tree, tuple):
        return float(tree)
    operator, *operands = tree
    if operator == "var":
        return t[operands[0]]
    values = [evaluate(operand, t) for operand in operands]
    if operator == "+":
        return sum(values)
    if operator == "*":
        return math.prod(values)
    if operator == "**":
        return np.power(*values)
    if operator == "/":
        return values[0] / np.where(values[1] == 0, np.nan, values[1])
    if operator == "log":
        return np.log(np.where(values[0] > 0, values[0], np.nan))
    if operator in FUNCTIONS:
        return getattr(np, operator)(values[0])
    return 0 * values[0] if operator == "muted" else values[0]


def pick(rng, options):
    return options[rng.integers(len(options))]


def decimal(rng, low, high):
    """A number with one or two decimals, and not zero."""
    objective_step = pick(rng, (10, 10, 100))
    return Fraction(round(rng.uniform(low, high) * objective_step) or 1, objective_step)


def draw(seed, kind="tree"):
    if kind == "tree":
        return _Drawing(np.random.default_rng(seed)).model()
    fit = {"recurrence": _recurrence, "offset": _offset, "integers": _integers}[kind]
    rng = np.random.default_rng([seed, KINDS.index(kind), 0, 1])
    variables, predictions, truth = fit(rng)
    digits = pick(rng, (2, 12, 12))  # of the data, so that some fits are exact and some are not
    data = [Fraction(f"{evaluate(tree, truth):.{digits}f}") for tree in predictions]
    terms = [("**", ("+", tree, -datum), 2) for tree, datum in zip(predictions, data)]
    return Model(tuple(variables), tuple(terms), (), tuple(map(float, truth)))


def _recurrence(rng):
    """A few steps of a quadratic map, from a first state that may be unknown too."""
    rate, n = ("var", 0), pick(rng, (1, 1, 2))
    truth = [float(decimal(rng, 0.2, 1.8)), float(decimal(rng, 0.1, 0.6))]
    ends = pick(rng, ((None, None), (Fraction(0), None), (Fraction(0), decimal(rng, 4, 60))))
    state, states = ("var", 1) if n == 2 else decimal(rng, 0.1, 0.6), []
    hold, is_logistic = pick(rng, ("shared", "shared", "defined")), rng.random() < 0.6
    for _ in range(rng.integers(3, 7)):
        if is_logistic:
            room = ("+", Fraction(1), ("*", Fraction(-1), state))
            state = ("*", state, ("+", Fraction(1), ("*", rate, room)))
        else:
            state = ("+", rate, ("*", Fraction(-1, 2), ("*", state, state)))
        states.append(state := (hold, state))
    return [Variable(*ends)] * n, states, truth[:n]


def _offset(rng):
    """Readings that share one large unknown offset, which occurs only linearly."""
    drawing = _Drawing(rng, pick(rng, (1, 2)))
    variables = [drawing.variable(rng.random() < 0.5, False) for _ in range(drawing.n)]
    truth = [*map(drawing.inside, variables), float(OFFSET * decimal(rng, 0.3, 1))]
    shapes = (drawing.quadratic, drawing.product, lambda: ("sin", drawing.affine()))
    shape = pick(rng, (*shapes, lambda: ("sqrt", drawing.norm())))
    readings = [("+", shape(), ("var", drawing.n)) for _ in range(drawing.n + rng.integers(2, 5))]
    return [*variables, Variable(None, None)], readings, truth


def _integers(rng):
    """An equation in two whole numbers of up to five digits."""
    x, y, most = ("var", 0), ("var", 1), 10 ** int(rng.integers(2, 6))
    a, b = (Fraction(int(each)) for each in rng.integers(2, most, 2))
    sides = [("*", x, y), ("+", ("**", x, 2), ("**", y, 2)), ("+", ("*", a, x), ("*", b, y))]
    variable = Variable(Fraction(2), pick(rng, (Fraction(most), Fraction(most), None)), True)
    return [variable] * 2, [pick(rng, sides)], rng.integers(most // 10, most, 2).tolist()


class _Drawing:
    def __init__(self, rng, n=None):
        self.rng = rng
        self.n = n or pick(rng, (1, 1, 2, 2, 2, 3))
        self.shared = []

    def model(self):
        rng = self.rng
        boxed, discrete = rng.random() < 0.65, rng.random() < 0.25
        variables = [self.variable(boxed, discrete) for _ in range(self.n)]
        self.landmark = tuple(float(self.inside(variable)) for variable in variables)
        self.shared = [("shared", self.polynomial()) for _ in range(pick(rng, (0, 0, 1, 2)))]
        kinds = [self.polynomial, self.product, self.recognised, self.recognised]
        terms = [self.weighted(pick(rng, kinds)()) for _ in range(rng.integers(1, 3))]
        if rng.random() < 0.15:
            terms.append(self.weighted(self.anything(3)))
        if rng.random() < 0.2:
            muted = pick(rng, [*self.shared, self.recognised(), ("log", self.affine())])
            terms.insert(rng.integers(len(terms) + 1), ("muted", muted))
        if rng.random() < 0.1:  # a term that cancels, in decimals
            tree = pick(rng, [*self.shared, self.recognised(), self.quadratic()])
            a, b = decimal(rng, 0.1, 1), decimal(rng, 0.1, 1)
            terms += [("*", weight, tree) for weight in (a, b, -a - b)]
        if rng.random() < 0.5:
            terms.append(self.affine())
        if not boxed and rng.random() < 0.7:  # or else it may well be unbounded
            terms.append(self.weighted(("**", ("+", self.norm(), decimal(rng, -3, 0)), 2)))
        rows = [self.row(variables) for _ in range(pick(rng, (0, 0, 0, 1, 1, 1, 2, 2)))]
        return Model(tuple(variables), tuple(terms), tuple(rows), self.landmark)

    def variable(self, boxed, discrete):
        rng = self.rng
        integer = discrete and rng.random() < 0.7
        if integer and rng.random() < 0.4:
            return Variable(Fraction(0), Fraction(1), True)
        lower = pick(rng, (Fraction(0), decimal(rng, -3, 1), decimal(rng, -3, 0)))
        ends = [lower, lower + decimal(rng, 1, 5)]
        if rng.random() < 0.03:
            ends[1] = lower
        if integer:
            ends = [Fraction(math.floor(ends[0])), Fraction(math.ceil(ends[1]))]
        return Variable(*(end if boxed or rng.random() < 0.25 else None for end in ends), integer)

    def inside(self, variable):
        value = np.clip(round(self.rng.uniform(-3, 3), 1), *variable.ends())
        return round(value) if variable.integer else value

    def row(self, variables):
        rng = self.rng
        if rng.random() < 0.1 and all(None not in (v.lower, v.upper) for v in variables):
            return corner_row(rng, variables, ">=")
        kinds = [self.affine, self.affine, self.quadratic, self.norm, self.polynomial]
        body, side = pick(rng, kinds)(), decimal(rng, -0.5, 3)
        if rng.random() < 0.5:
            body = pick(rng, kinds[:-1])()
            side = Fraction(f"{evaluate(body, self.landmark):.8f}")  # all the decimals it has
        elif rng.random() < 0.2:
            body = self.anything(2)
        if self.shared and rng.random() < 0.2:
            body = ("+", ("muted", pick(rng, self.shared)), body)
        return Row(body, pick(rng, ("<=", "<=", "<=", ">=", ">=", "==")), side)

    def weighted(self, tree):
        weight = decimal(self.rng, 0.1, 3) * pick(self.rng, (1,) * 8 + (1000, Fraction(1, 1000)))
        return ("*", weight, tree) if self.rng.random() < 0.7 else tree

    def held(self, tree):
        """The tree, now and then behind a variable, or a shared tree in its place."""
        chance = self.rng.random()
        if chance < 0.06:
            return ("defined", tree)
        return pick(self.rng, self.shared) if self.shared and chance < 0.3 else tree

    def offset(self, i=None):
        x = ("var", int(self.rng.integers(self.n)) if i is None else i)
        return x if self.rng.random() < 0.2 else ("+", x, decimal(self.rng, -3, 3))

    def affine(self):
        rng = self.rng
        if rng.random() < 0.3:
            return self.offset()
        used = rng.permutation(self.n)[: rng.integers(1, self.n + 1)].tolist()
        return ("+", *(("*", decimal(rng, -2, 2), ("var", i)) for i in used), decimal(rng, -2, 2))

    def norm(self):
        return ("+", *(("**", self.offset(i), 2) for i in range(self.n)))

    def quadratic(self):
        product = ("*", self.affine(), self.affine())
        rest = pick(self.rng, (self.affine(), decimal(self.rng, -3, 3)))
        return ("+", pick(self.rng, (product, product, ("**", self.affine(), 2))), rest)

    def product(self):
        factor = pick(self.rng, (self.offset, self.offset, self.affine))
        return ("*", *(self.held(factor()) for _ in range(self.rng.integers(2, 5))))

    def polynomial(self):
        rng = self.rng
        return self.held(
            pick(
                rng,
                (
                    self.affine,
                    self.quadratic,
                    self.quadratic,
                    lambda: ("*", self.quadratic(), self.affine()),
                    lambda: ("*", decimal(rng, -1, 1), ("**", self.affine(), pick(rng, (2, 3, 4)))),
                ),
            )()
        )

    def recognised(self):
        """One of the terms that the solver has a conjugate for."""
        rng = self.rng
        q = self.held(pick(rng, (self.affine, self.quadratic))())
        small, d = ("*", decimal(rng, -0.5, 0.5), q), decimal(rng, 0.1, 3)
        distance = pick(rng, (("sqrt", self.norm()), ("abs", self.affine())))
        return pick(
            rng,
            (
                ("**", q, 2),
                ("**", q, 2),
                ("**", small, pick(rng, (4, 6))),
                ("**", ("+", distance, -d), 2),
                ("**", self.norm(), Fraction(3, 2)),
                ("*", Fraction(-1), ("sqrt", q)),
                distance,
                ("abs", q),
                ("exp", small),
                ("log", ("+", ("exp", small), ("*", d, ("exp", self.affine())))),
                ("*", Fraction(-1), ("log", ("+", q, d))),
            ),
        )

    def anything(self, depth):
        """A tree with no regard for what the solver recognises."""
        rng = self.rng
        if depth == 0 or (depth == 1 and rng.random() < 0.5):
            return self.held(self.affine())
        a, b = self.anything(depth - 1), self.anything(int(rng.integers(depth)))
        return pick(
            rng,
            (
                ("+", a, ("*", decimal(rng, -2, 2), b)),
                ("*", a, b),
                ("/", a, ("+", ("**", b, 2), decimal(rng, 0.1, 2))),
                ("/", a, b),
                ("**", a, pick(rng, (2, 3, -1, decimal(rng, 0.2, 2.5)))),
                ("log", ("+", Fraction(1), ("**", a, 2))),
                (pick(rng, FUNCTIONS), a),
                (pick(rng, FUNCTIONS), a),
            ),
        )


def corner_row(rng, variables, relation):
    """A plane that touches the box, in decimals. ``<=`` keeps the box and ``>=`` only a corner."""
    slopes = {
        i: decimal(rng, -2, 2) for i, v in enumerate(variables) if None not in (v.lower, v.upper)
    }
    most = sum(max(a * variables[i].lower, a * variables[i].upper) for i, a in slopes.items())
    return Row(("+", *(("*", a, ("var", i)) for i, a in slopes.items())), relation, most)
