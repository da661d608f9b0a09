"""``x**y`` is read as ``exp(y log(x))``, which misses the points with x < 0 and a whole y."""

from pyomo_cdt.extraction.algebra import ONE, Poly
from pyomo_cdt.extraction.reading import Reading
from pyomo_cdt.extraction.signs import is_nonnegative

DEEPEST = 4  # products and powers within one another whose signs are followed


def signed_bases(reading: Reading) -> set[int]:
    """The atoms ``log(x)`` of such powers whose x may be negative."""
    atoms = reading.algebra.atoms
    return {s for s in reading.walker.bases if _may_be_negative(reading, atoms[s].argument)}


def _may_be_negative(reading: Reading, poly: Poly, depth: int = DEEPEST) -> bool:
    if is_nonnegative(reading, poly):
        return False
    algebra, factors = reading.algebra, []
    for key in poly.keys() - {ONE}:
        atom = algebra.atoms.get(key)
        if type(key) is tuple:
            factors += [dict(algebra.entries(form)) for form in key]
        elif atom is not None and atom.function in ("power", "quadratic"):
            factors.append(atom.argument)
        else:
            factors.append({key: 1.0})
    if not depth or min(poly.values()) < 0:
        return True
    return any(_may_be_negative(reading, factor, depth - 1) for factor in factors)
