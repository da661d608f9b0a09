"""Replace angles by unit vectors, and polar coordinates by rectangular ones.

Every feasible point of the model maps to a feasible point that is no worse, so bounds and proofs of
infeasibility carry over. The way back can fail: limits on differences hold only up to whole turns,
and an angle that also occurs outside sines and cosines is cut loose from its unit vector.
"""

from __future__ import annotations

import cmath
import math
from typing import Any, NamedTuple

from pyomo_cdt.extraction.algebra import ITEM_WORK, ONE, Poly, add_into, scaled
from pyomo_cdt.extraction.formulation import Formulation, Row, Values, Variable
from pyomo_cdt.graph.point import VIOLATION
from pyomo_cdt.numerics.arrays import EPS
from pyomo_cdt.reductions.angles.chords import Chord, find_chords
from pyomo_cdt.reductions.angles.harmonics import Spectra, Wave, find_magnitudes, find_waves
from pyomo_cdt.reductions.angles.rectangular import Rewriter
from pyomo_cdt.reductions.angles.turns import GROUND, TURN, Limits, unwrapped
from pyomo_cdt.reductions.convex_terms import is_canonical
from pyomo_cdt.reductions.reduction import Reduction
from pyomo_cdt.runtime.words import count

FREE = -math.inf, math.inf
NARROW = 0.5  # radians; at the ends of a shorter arc the cosine is too flat to hold the angle
WIDE = 0.95 * TURN  # bounds this far apart, such as 3.14 either way, only choose the turn
SLIVER = 1e-3  # radians; the sides of a thinner wedge admit its opposite within their tolerance


class _Coordinate(NamedTuple):
    """Of a phasor. It stands in for a component of the model, to give a name."""

    function: str
    angle: Variable
    unit: float
    magnitude: Variable | None

    @property
    def name(self) -> str:
        size = "" if self.magnitude is None else f"{self.magnitude.component.name}*"
        unit = "" if self.unit == 1 else f"{self.unit:.6g}*"
        return f"{size}{self.function}({unit}{self.angle.component.name})"


class Angles(Reduction):
    """Applies if the model is then canonical, and no angle occurs outside sines and cosines."""

    relaxes = False  # whether it applies all the same, for a start and a bound

    def __init__(
        self, before: Formulation, units: dict[int, float], waves: dict[int, Wave]
    ) -> None:
        self._chords, units = find_chords(before, units) if self.relaxes else ({}, units)
        self.units, self._variables = units, before.variables
        self._algebra, self._new_variables = (
            (algebra := before.algebra.copy()),
            dict(before.variables),
        )
        self._bounds: dict[int, tuple[float, float]] = {}
        self._limits: Limits = {}
        self._owners: dict[tuple[int, int], Any] = {}
        bounding, others = self._gather_limits(before.rows)
        self._limited = {angle for pair in self._limits for angle in pair}
        spectra, undefined = Spectra(algebra, waves), dict.fromkeys(algebra.domains, 1.0)
        polys = [before.objective, undefined, *(row.poly for row in others)]
        self.magnitudes, beside = find_magnitudes(algebra, spectra, polys, self._suits)
        self._phasors = {angle: self._new_phasor(angle) for angle in units}
        self._rewrite = rewrite = Rewriter(algebra, spectra, self._phasors, self.magnitudes)

        rewrite(undefined)
        rows = [row._replace(poly=rewrite(row.poly)) for row in others]
        for pair, (low, high) in self._limits.items():
            rows += self._arc(pair, low, high)
        objective = self._objective(before.objective, beside)
        self._gone = {*units, *self.magnitudes.values()} - rewrite.kept
        rows += [row for symbol, row in bounding if symbol not in self._gone]
        rows += [row for angle in units for row in self._circle(angle)]
        variables = {s: each for s, each in self._new_variables.items() if s not in self._gone}
        super().__init__(before, Formulation(algebra, before.source, variables, objective, rows))
        self._is_loose = not rewrite.kept.isdisjoint(units)
        self.is_exact = all(b == GROUND for _, b in self._limits)
        self.is_exact &= not (self._is_loose or self._chords)

    @classmethod
    def find(cls, formulation: Formulation) -> Angles | None:
        algebra = formulation.algebra
        atoms = {s for s, atom in algebra.atoms.items() if atom.function in ("sin", "cos")}
        if atoms:
            atoms &= algebra.reachable([*formulation.polys, dict.fromkeys(algebra.domains, 1.0)])
        units, waves = find_waves(formulation, sorted(atoms))
        try:
            found = cls(formulation, units, waves) if units else None
        except (ArithmeticError, RecursionError):  # the second for products nested hundreds deep
            return None
        applies = found and (cls.relaxes or (not found._is_loose and is_canonical(found.after)))
        return found if applies else None

    @property
    def notes(self) -> list[str]:
        polar = len(self.magnitudes)
        turned = len(self.units) - polar
        notes = [f"{count(turned, 'angle')} replaced by cosine and sine"] * bool(turned)
        return notes + [f"{count(polar, 'polar pair')} made rectangular"] * bool(polar)

    def _bounds_of(self, symbol: int) -> tuple[float, float]:
        return self._bounds.get(symbol) or self._variables[symbol].bounds

    def _gather_limits(self, rows: list[Row]) -> tuple[list[tuple[int, Row]], list[Row]]:
        """Note the limits. Returns the rows on one variable, and those that are no limits."""
        bounding, others, units = [], [], self.units
        for row in rows:
            self._algebra.spend(ITEM_WORK)
            keys = [key for key in row.poly if key != ONE] if len(row.poly) <= 3 else []
            if len(keys) == 1 and keys[0] in self._variables:
                [a] = keys
                self._bounds[a] = row.narrowed(self._bounds_of(a), row.poly[a])
                bounding.append((a, row))
                continue
            if len(keys) == 2 and all(key in units for key in keys):
                a, b = sorted(keys)
                slope = row.poly[a] / units[a]
                if math.isclose(slope, -row.poly[b] / units[b], rel_tol=4 * EPS):
                    self._limits[a, b] = row.narrowed(self._limits.get((a, b), FREE), slope)
                    self._owners[a, b] = row.component
                    continue
            others.append(row)
        for angle, unit in units.items():
            low, high = self._bounds_of(angle)
            if (low, high) != FREE:
                self._limits[angle, GROUND] = unit * low, unit * high
        for a, b in self._owners:  # bounds may close a limit that is open on its own
            (low, high), one, two = (
                self._limits.get(p, FREE) for p in [(a, b), (a, GROUND), (b, GROUND)]
            )
            if high - low >= TURN:
                self._limits[a, b] = max(low, one[0] - two[1]), min(high, one[1] - two[0])
        return bounding, others

    def _suits(self, angle: int, v: int) -> bool:
        """A magnitude of either sign will do if half a turn of the angle can make it positive."""
        if v not in self._variables or v in self.units or self._variables[v].is_integer:
            return False
        low, high = self._bounds_of(v)
        return abs(low) <= high and (low >= 0 or angle not in self._limited)

    def _new_phasor(self, angle: int) -> tuple[int, int]:
        algebra, v = self._algebra, self.magnitudes.get(angle)
        algebra.spend(2 * ITEM_WORK)
        size = None if v is None else self._variables[v]
        reach = math.inf if v is None else self._bounds_of(v)[1]
        symbols = algebra.new_symbol(), algebra.new_symbol()
        for symbol, function in zip(symbols, ("cos", "sin")):
            name = _Coordinate(function, self._variables[angle], self.units[angle], size)
            self._new_variables[symbol] = Variable(-reach, reach, False, math.nan, name)
        return symbols

    def _objective(self, objective: Poly, beside: set[int]) -> Poly:
        """``(v - z)^2`` becomes a range, also for a magnitude whose angle is fixed."""
        algebra, rewrite = self._algebra, self._rewrite
        paired, meters = set(self.magnitudes.values()), {}
        for key, weight in objective.items() if paired else ():
            if type(key) is tuple and key[0] == key[1] and weight > 0:
                (first, offset), *rest = algebra.entries(key[0])
                if first == ONE and offset < 0 and len(rest) == 1 and rest[0][1] == 1:
                    v = rest[0][0]
                    if v in paired or (v in beside and self._is_reference(v)):
                        meters[key] = v, offset
        apart = meters.keys() | self._chords.keys()
        total = rewrite({key: c for key, c in objective.items() if key not in apart})
        self._chords = {k: c for k, c in self._chords.items() if self._is_free_to_turn(c)}
        for key in [key for key in objective if key in apart and key not in meters]:
            own = self._chord(self._chords[key]) if key in self._chords else rewrite({key: 1.0})
            add_into(total, own, objective[key])
        for key, (v, offset) in meters.items():
            if v in rewrite.kept:
                add_into(total, {key: objective[key]})
                continue
            root = algebra.power(rewrite.squared(v), 0.5)
            add_into(total, algebra.square({**root, ONE: offset}), objective[key])
        return total

    def _is_free_to_turn(self, chord: Chord) -> bool:
        """Otherwise the square, which grows without end, says more than its chord does."""
        spans = (self._limits.get((a, GROUND), FREE) for a in chord.pair if a != GROUND)
        is_held = any(a in self._rewrite.kept or a in self.magnitudes for a in chord.pair)
        return not is_held and all(high - low >= WIDE for low, high in spans)

    def _chord(self, chord: Chord) -> Poly:
        return scaled(self._rewrite.chord(*chord.pair, cmath.exp(1j * chord.target)), chord.gain)

    def _is_reference(self, v: int) -> bool:
        return v in self._variables and v not in self.units and self._bounds_of(v)[0] >= 0

    def _circle(self, angle: int) -> list[Row]:
        """What is known of a phasor's length."""
        norm: Poly = {(s, s): 1.0 for s in self._phasors[angle]}
        v = self.magnitudes.get(angle)
        if v is None:
            return [Row(self._variables[angle].component, norm, 1.0, 1.0, VIOLATION)]
        if v not in self._gone:
            return [Row(self._variables[v].component, {**norm, (v, v): -1.0}, 0.0, 0.0, VIOLATION)]
        low, high = self._bounds_of(v)
        low, high = low * low if low > 0 else -math.inf, high * high
        tolerance = VIOLATION * max(1.0, min(abs(low), high))
        return [Row(self._variables[v].component, norm, low, high, tolerance)] * (
            (low, high) != FREE
        )

    def _arc(self, pair: tuple[int, int], low: float, high: float) -> list[Row]:
        """Rows that keep the difference of two phases between limits, up to whole turns."""
        if low > high:
            raise ArithmeticError("the limits contradict each other")
        width, rewrite = high - low, self._rewrite
        if width >= TURN:
            return []
        multiples = tuple((angle, k) for angle, k in zip(pair, (1, -1)) if angle != GROUND)
        sizes = tuple(sorted(self.magnitudes[a] for a in pair if a in self.magnitudes))
        polys = []
        is_wedge = width < (math.pi if sizes else NARROW)
        if is_wedge:  # sin(difference - low) >= 0 and sin(high - difference) >= 0
            for c in -1j * cmath.exp(-1j * low), 1j * cmath.exp(-1j * high):
                polys.append(rewrite.real_part(c / max(abs(c.real), abs(c.imag)), sizes, multiples))
        if not (is_wedge and sizes) or width < SLIVER:  # cos(difference - middle) >= cos(width / 2)
            chord = rewrite.real_part(cmath.exp(-0.5j * (low + high)), sizes, multiples)
            if not is_wedge and width != math.pi:
                add_into(chord, rewrite.real_part(-math.cos(width / 2), sizes, ()))
            polys.append(chord)
        owner = self._owners.get(pair, self._variables[pair[0]].component)
        return [Row(owner, poly, 0.0, math.inf, VIOLATION) for poly in polys]

    def forward(self, values: Values) -> None:
        """A phasor gets a value if its angle or its magnitude has one."""
        for angle, symbols in self._phasors.items():
            own = [s for s in (angle, self.magnitudes.get(angle)) if s is not None]
            if any(math.isfinite(values[s]) for s in own):
                turn, size, *_ = [
                    values[s] if math.isfinite(values[s]) else self._variables[s].nearest(usual)
                    for s, usual in zip(own, (0.0, 1.0))
                ] + [1.0]
                z = cmath.rect(size, self.units[angle] * turn)
                values.update(zip(symbols, (z.real, z.imag)))

    def backward(self, values: Values) -> None:
        phases, starts = {}, {}
        for angle, (e, f) in self._phasors.items():
            z, variable = complex(values[e], values[f]), self._variables[angle]
            v = self.magnitudes.get(angle)
            if v in self._gone:
                values[v] = _clipped(abs(z), *self._bounds_of(v))
            elif v is not None and values[v] < 0:
                z = -z
            phases[angle] = cmath.phase(z) if z and cmath.isfinite(z) else math.nan
            starts[angle] = self.units[angle] * variable.nearest(variable.start)
        near = {c.pair: (c.target - math.pi, c.target + math.pi) for c in self._chords.values()}
        for angle, phase in unwrapped(phases, starts, near | self._limits).items():
            values[angle] = _clipped(phase / self.units[angle], *self._bounds_of(angle))


class LooseAngles(Angles):
    """For any model with angles. The problem is then good only for a start and a bound.

    The square of an angle, or of a difference of two, becomes that of its chord, which is shorter.
    """

    relaxes = True


def _clipped(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)
