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
    ("every SDP node bound is raised by 1%", "proof/relaxation.py",
     "bound = quadratic.bound + constant\n", "bound = quadratic.bound + constant; bound += abs(bound) / 100\n",
     "exposed unclamped"),
    ("convex variables are forced to the ends of their box", "proof/structure.py",
     "(matrix.diagonal()[1:] <= 0)", "(matrix.diagonal()[1:] <= np.inf)", "exposed box_qp"),
    ("every node is discarded once a point exists", "proof/nodes.py",
     "        if box is None:\n", "        if box is None or record.x is not None:\n", "exposed sweep"),
    ("every linear node bound is raised by 1%", "proof/envelopes.py",
     "        if point is None:\n", "        bound += abs(bound) / 100\n        if point is None:\n",
     "exposed unclamped"),
    ("McCormick's planes are 1% too tight", "proof/envelopes.py",
     "-a * b])", "-0.99 * a * b])", "exposed unclamped or equality"),
    ("a term's tangents leave out the conjugate", "proof/envelopes.py",
     "term.conjugate(s) - s *", "0.99 * term.conjugate(s) - s *", "exposed unclamped"),
    ("the triangle cuts are 1% too tight", "proof/cuts.py",
     "a * b, np.ones(len(a))])", "a * b, np.full(len(a), 0.99)])", "checker cuts"),
    ("the ball around a box is 1% too small", "proof/boxed.py",
     "deltas * len(values)", "deltas * 0.99 * len(values)", "checker boxed"),
    ("the ellipsoid's ranges are 1% too narrow", "proof/boxed.py",
     "radii += 1e-6 * radii", "radii += -1e-2 * radii", "checker boxed"),
    ("intervals are rounded inwards", "proof/intervals.py",
     "OUTWARDS = 1e-13", "OUTWARDS = -1e-4", "exposed unclamped or knapsack"),
    ("a square loses its negative root", "proof/intervals.py",
     "inner, -outer)", "inner, inner)", "exposed sweep"),
    ("a split leaves a slit between its halves", "proof/branching.py",
     "node.child(j, cut, np.inf)]", "node.child(j, cut + width[j] / 20, np.inf)]", "exposed sweep"),
    ("the objective's grain is doubled", "proof/structure.py",
     "float(sizes[0] / parts)", "float(2 * sizes[0] / parts)", "exposed grain"),
    ("a box is halved without its symmetry", "proof/structure.py",
     " and not (matrix[1:] @ np.append(1, middle)).any()", "", "exposed box_qp"),
    ("the Lagrangian's drop to its minimum is 1% short", "proof/bound.py",
     "(1 + self._allowance)", "0.99", "checker"),
    ("G may be slightly indefinite", "proof/bound.py",
     "self._factorise(curvature, flat - margin)", "self._factorise(curvature, flat + 1e-3)", "checker"),
    ("conjugates are 1% too small", "proof/bound.py",
     "float(parts.sum() + ", "float(0.99 * parts.sum() + ", "checker"),
    ("a singular G may have a slope along its null space", "proof/singular.py",
     " or (row and not matrix[i, i]):\n            return -np.inf\n        if row:",
     ":\n            return -np.inf\n        if matrix[i, i]:", "checker singular"),
    ("a reduced cost may point at an infinite bound", "numerics/linear.py",
     "<= ROUNDING * size)", "<= size)", "numerics linear"),
    ("rows forget the rounding of their data", "canonical/problem.py",
     "DATA_ROUNDING = 2 * EPS", "DATA_ROUNDING = 0 * EPS", "false_verdicts tight"),
    ("an empty box ignores the feasibility tolerance", "proof/intervals.py",
     "self._limits(True)", "self._limits(False)", "false_verdicts infeasibility"),
    ("a ray may satisfy a row within tolerance", "proof/rays.py",
     "(low > limits.low)", "(low > limits.low - limits.weight)", "false_verdicts ray"),
    ("the default gap applies to any value", "proof/tolerance.py",
     "if abs(value) <= default else", "if True else", "false_verdicts gap"),
    ("noise counts as a gain", "proof/record.py",
     "max(0.0, doubt - 2 * self._doubt)", "0.0", "false_verdicts noise"),
    ("a refuted bound is clamped", "proof/record.py",
     "if bound > ceiling:", "if False:", "false_verdicts refuted"),
    ("the audit does not look at constraints", "plugin/audit.py",
     "in self._extraction.constraints:", "in ():", "false_verdicts audit"),
]]
# fmt: on
