"""Rebuild a chain molecule from the exact distances between atoms that are near each other.

python examples/molecule.py
"""

import itertools

import numpy as np
import pyomo.environ as pyo
from comparison import compare

BOND, ANGLE, CUTOFF = 1.5, np.radians(110), 4.5  # angstrom, between bonds, angstrom


def chain(count, rng):
    """Fixed bond lengths and angles, and random torsions that keep it compact without a clash."""
    atoms = [np.zeros(3), np.array([BOND, 0, 0])]
    while len(atoms) < count:
        along = (atoms[-1] - atoms[-2]) / BOND
        across = np.cross(along, rng.standard_normal((6, 3)))
        across /= np.linalg.norm(across, axis=1, keepdims=True)
        options = atoms[-1] + BOND * (np.sin(ANGLE) * across - np.cos(ANGLE) * along)
        room = np.linalg.norm(options[:, None] - atoms[:-1], axis=2).min(1).clip(0, 2.4)
        atoms.append(
            options[np.argmax(100 * room - np.linalg.norm(options - np.mean(atoms, 0), axis=1))]
        )
    return np.array(atoms)


def shape_error(model, truth):
    """The RMSD after the best move, turn or mirroring, none of which distances can tell."""
    found = np.array([variable.value for variable in model.atom.values()]).reshape(-1, 3)
    found, truth = found - found.mean(0), truth - truth.mean(0)
    left, _, right = np.linalg.svd(found.T @ truth)
    return np.sqrt(((found @ left @ right - truth) ** 2).sum(1).mean())


def main(count=150):
    rng = np.random.default_rng(2)
    truth = chain(count, rng)
    m = pyo.ConcreteModel()
    m.atom = pyo.Var(range(count), range(3), initialize=lambda *_: rng.normal(0, 5))
    residuals = [
        sum((m.atom[i, a] - m.atom[j, a]) ** 2 for a in range(3)) - d**2
        for i, j in itertools.combinations(range(count), 2)
        if (d := np.linalg.norm(truth[i] - truth[j])) <= CUTOFF
    ]
    m.stress = pyo.Objective(expr=sum(r**2 for r in residuals))
    return compare(m, lambda solved: f"RMSD {shape_error(solved, truth):.1e} angstrom"), truth


if __name__ == "__main__":
    main()
