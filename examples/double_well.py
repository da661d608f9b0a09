"""A tilted double well, started in the wrong one.

python examples/double_well.py
"""

import pyomo.environ as pyo
from comparison import compare


def main():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=-2)
    m.goal = pyo.Objective(expr=(m.x**2 - 4) ** 2 - m.x)
    return compare(m, lambda solved: f"x = {solved.x.value:.4f}")


if __name__ == "__main__":
    main()
