"""The ways in which ``mutations.py`` breaks the proof code."""

from typing import NamedTuple


class Mutant(NamedTuple):
    name: str
    path: str  # in the package
    right: str  # stands there exactly once
    wrong: str
    tests: str  # the name of a test file, and perhaps words for pytest's -k

    def applied(self, source):
        if source.count(self.right) != 1:
            raise ValueError(f"'{self.name}' no longer fits {self.path}")
        return source.replace(self.right, self.wrong)


# fmt: off
MUTANTS = [Mutant(*fields) for fields in [
    ("every SDP node bound is raised by 1%", "certify/lifted.py",
     "certified(quadratic.bound + constant)", "certified(1.01 * (quadratic.bound + constant))", "relaxations"),
    ("convex variables are forced to the ends of their box", "certify/region.py",
     "(matrix.diagonal()[1:] <= 0)", "(matrix.diagonal()[1:] <= np.inf)", "exposed box_qp"),
    ("every node is discarded once a point exists", "tree/nodes.py",
     "        if box.is_empty:", "        node.bound = self._propagate(hint + 1, hint).least if best is not None else node.bound\n        if box.is_empty:", "exposed sweep"),
    ("every linear node bound is raised by 1%", "certify/envelopes.py",
     "least(polytope, self.cost, s, is_ray) + constant", "1.01 * (least(polytope, self.cost, s, is_ray) + constant)", "relaxations"),
    ("McCormick's planes are 1% too tight", "certify/envelopes.py",
     "-a * b])", "-0.99 * a * b])", "relaxations"),
    ("a term's tangents are 1% too high", "certify/envelopes.py",
     "term.conjugate(s) - s *", "0.99 * term.conjugate(s) - s *", "relaxations"),
    ("the triangle cuts are 1% too tight", "certify/cuts.py",
     "a * b, np.ones(len(a))])", "a * b, np.full(len(a), 0.99)])", "checker cuts"),
    ("the ball around a box is 1% too small", "certify/boxed.py",
     "deltas * len(values)", "deltas * 0.99 * len(values)", "checker boxed"),
    ("the ellipsoid's ranges are 1% too narrow", "certify/boxed.py",
     "SAFETY = 1e-6", "SAFETY = -1e-2", "checker boxed"),
    ("intervals are rounded inwards", "numerics/rounding.py",
     "OUTWARDS = allowance(50_000)", "OUTWARDS = -1e-4", "exposed knapsack"),
    ("a square loses its negative root", "certify/intervals.py",
     "inner, -outer)", "inner, inner)", "exposed sweep"),
    ("a split leaves a slit between its halves", "tree/branching.py",
     "node.child(j, cut, np.inf)]", "node.child(j, cut + width[j] / 20, np.inf)]", "exposed sweep"),
    ("the objective's grain is doubled", "certify/region.py",
     "float(sizes[0] / parts)", "float(2 * sizes[0] / parts)", "exposed grain"),
    ("a box is halved without its symmetry", "certify/region.py",
     " and not (matrix[1:] @ np.append(1, middle)).any()", "", "exposed box_qp"),
    ("the Lagrangian's drop to its minimum is 1% short", "certify/dual.py",
     "(1 + self._allowance)", "0.99", "checker"),
    ("G may be slightly indefinite", "certify/dual.py",
     "self._factorise(curvature, flat - margin)", "self._factorise(curvature, flat + 1e-3)", "checker"),
    ("conjugates are 1% too small", "certify/bound.py",
     "-= conjugates.sum() + ", "-= 0.99 * conjugates.sum() + ", "checker"),
    ("a singular G may have a slope along its null space", "certify/singular.py",
     " or (row and not matrix[i, i]):\n            return -np.inf\n        if row:",
     ":\n            return -np.inf\n        if matrix[i, i]:", "checker singular"),
    ("a reduced cost may point at an infinite bound", "certify/envelopes.py",
     "<= OUTWARDS * size)", "<= size)", "numerics linear"),
    ("rows forget the rounding of their data", "numerics/rounding.py",
     "DATA_ROUNDING = 2 * EPS", "DATA_ROUNDING = 0 * EPS", "false_verdicts tight"),
    ("an empty box ignores the feasibility tolerance", "certify/intervals.py",
     "self._limits(True)", "self._limits(False)", "false_verdicts infeasibility"),
    ("a ray may satisfy a row within tolerance", "certify/rays.py",
     "(low > limits.low)", "(low > limits.low - limits.weight)", "false_verdicts ray"),
    ("the default gap applies to any value", "certify/tolerance.py",
     "if abs(value) <= default else", "if True else", "false_verdicts gap"),
    ("noise counts as a gain", "methods/incumbent.py",
     "max(0.0, doubt - 2 * self._doubt)", "0.0", "false_verdicts noise"),
    ("a refuted bound is clamped", "tree/gap.py",
     "if bound.value > ceiling:", "if False:", "false_verdicts refuted"),
    ("a rank cut is 1% too strong", "certify/rank_cuts.py",
     "entries = 4 * (", "entries = 4.04 * (", "rank_cuts tight"),
    ("a rank cut takes the largest eigenvalue", "certify/rank_cuts.py",
     "(spreads[:, :1] - error", "(spreads[:, -1:] - error", "rank_cuts placement"),
    ("shares may exceed their budget by 1%", "certify/rank_cuts.py",
     "(1 + OUTWARDS)", "0.99", "rank_cuts budget"),
    ("a clique may lack an edge", "certify/rank_cuts.py",
     "((edge > 0) | are_anchors).all()", "True", "rank_cuts budget"),
    ("tensions are 1% too cheap", "certify/minorant.py",
     "/ (4 * self.weight)", "/ (4.04 * self.weight)", "rank_cuts tensions"),
    ("a range keeps its curvature when it grows", "certify/minorant.py",
     "if isinstance(term, Range):", "if False:", "rank_cuts minorant"),
    ("localisation forgets the bowl's centre", "certify/localisation.py",
     "np.linalg.norm(rows @ centre, axis=1) + reach", "0.5 * reach", "rank_cuts localisation"),
    ("localisation charges 1% too little for its reach", "certify/localisation.py",
     "(1 / theta - 1) *", "(0.99 / theta - 1) *", "rank_cuts localisation"),
    ("a released network is taken on trust", "canonical/pins.py",
     "def is_faithful(self", "def is_faithful(self, *_): return True\n    def unused(self", "pinned"),
    ("a sine is shifted a little", "extraction/harmonics.py",
     "else -1j * shift,", "else (1e-8 - 1j) * shift,", "angles identities"),
    ("nearly whole multiples count as whole", "extraction/harmonics.py",
     "COMMENSURATE = 4 * EPS", "COMMENSURATE = 1e-5", "angles alone"),
    ("a difference of angles is read as a sum", "extraction/phasors.py",
     "1.0 if k > 0 else -1.0", "1.0", "angles identities"),
    ("an arc is 1% too short", "extraction/angles.py",
     "-math.cos(width / 2)", "-math.cos(width / 2.02)", "angles arc"),
    ("a wedge is a little too narrow", "extraction/angles.py",
     "cmath.exp(-1j * high)", "cmath.exp(-0.9999j * high)", "angles arc"),
    ("a magnitude's bound is not squared", "extraction/angles.py",
     "low * low if low > 0", "low if low > 0", "angles meters"),
    ("an angle is cut loose unnoticed", "extraction/angles.py",
     "not rewrite.kept.isdisjoint(units)", "False", "angles plainly"),
    ("a relaxation's ray is believed", "plugin/audit.py",
     "Verdict.UNBOUNDED and extraction.is_relaxed", "Verdict.UNBOUNDED and False", "angles ray"),
    ("the audit does not look at constraints", "plugin/audit.py",
     "in self._extraction.constraints:", "in ():", "false_verdicts audit"),
]]
# fmt: on
