"""Locate sensors from noisy distances to their neighbours and to four anchors.

python examples/sensors.py [picture.png]      the picture needs the extra "plot"
"""

import sys

import numpy as np
import pyomo.environ as pyo
from comparison import compare

ANCHORS = np.array([(x, y) for x in (0.125, 0.875) for y in (0.125, 0.875)])


def network(truth, reach, noise, rng):
    """Every pair within reach measures its distance. The start is random."""
    places, count = np.vstack([truth, ANCHORS]), len(truth)
    distance = np.linalg.norm(places[:, None] - places, axis=2)
    measured = distance * rng.normal(1, noise, distance.shape)
    pairs = [(i, j) for i in range(count) for j in range(i + 1, len(places))]

    m = pyo.ConcreteModel()
    m.p = pyo.Var(range(count), range(2), initialize=lambda *_: rng.random())
    point = [(m.p[i, 0], m.p[i, 1]) for i in range(count)] + ANCHORS.tolist()

    def misfit(i, j):
        return sum((a - b) ** 2 for a, b in zip(point[i], point[j])) - measured[i, j] ** 2

    m.goal = pyo.Objective(expr=sum(misfit(i, j) ** 2 for i, j in pairs if distance[i, j] <= reach))
    return m


def positions(model):
    return np.array([variable.value for variable in model.p.values()]).reshape(-1, 2)


def rmsd(model, truth):
    """The root of the mean squared distance from the true positions."""
    return np.sqrt(((positions(model) - truth) ** 2).sum(1).mean())


def draw(truth, result, path):
    from matplotlib.collections import LineCollection
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 4.9), layout="constrained")
    proof = "proved global" if result.verdict == "optimal" else "not proved"
    panels = [("Ipopt", result.local, "#d1495b", "local"), ("cdt", result.ours, "#00798c", proof)]
    for axes, (name, model, colour, verdict) in zip(
        figure.subplots(1, 2, sharex=True, sharey=True), panels
    ):
        found = positions(model)
        axes.add_collection(
            LineCollection(np.stack([truth, found], 1), colors=colour, lw=0.5, alpha=0.5)
        )
        axes.scatter(*truth.T, s=34, facecolors="none", edgecolors="0.45", lw=0.8, label="true")
        axes.scatter(*found.T, s=9, color=colour, label=f"found by {name}")
        axes.scatter(*ANCHORS.T, s=55, color="black", marker="^", label="anchor")
        axes.set(title=f"{name}: RMSD {rmsd(model, truth):.1e}, {verdict}", aspect="equal")
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.06), ncols=3, frameon=False)
    figure.savefig(path, dpi=110, bbox_inches="tight")


def main(picture=None, count=200, reach=0.17):
    rng = np.random.default_rng(1)
    truth = rng.random((count, 2))
    model = network(truth, reach, 0.001, rng)
    result = compare(model, lambda solved: f"RMSD {rmsd(solved, truth):.1e}")
    if picture:
        draw(truth, result, picture)
    return result, truth


if __name__ == "__main__":
    main(*sys.argv[1:2])
