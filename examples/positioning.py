"""Locate a receiver whose clock is off, when some beacons are heard only by an echo.

python examples/positioning.py [picture.png]      the picture needs the extra "plot"
"""

import sys
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo

import pyomo_cdt  # noqa: F401  (registers "cdt")

RECEIVER, OFFSET = np.array([62.0, 41.0]), 35.0  # metres; the clock's error times the wave's speed
NOISE, SCALE = 0.2, 0.5  # of a direct range, and the misfit from which the loss gives way
LOSSES = {"least squares": lambda r: r**2, "Cauchy loss": lambda r: pyo.log(1 + r**2)}


class Survey(NamedTuple):
    beacons: np.ndarray
    ranges: np.ndarray
    is_echo: np.ndarray


def measure(rng, count=12, echoes=3):
    """Beacons around a yard. A wall hides a few neighbours, whose signals take a longer way."""
    angles = 2 * np.pi * (np.arange(count) + rng.uniform(-0.3, 0.3, count)) / count
    beacons = 50 + rng.uniform(38, 50, (count, 1)) * np.c_[np.cos(angles), np.sin(angles)]
    is_echo = np.roll(np.arange(count) < echoes, count // 3)
    ranges = rng.normal(np.linalg.norm(beacons - RECEIVER, axis=1) + OFFSET, NOISE)
    return Survey(beacons, ranges + is_echo * rng.uniform(12, 30, count), is_echo)


def fit(survey, loss):
    """No start is needed. The bounds are for the proof."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-50, 150)), pyo.Var(bounds=(-50, 150))
    m.offset = pyo.Var(bounds=(-300, 300))

    @m.Expression(range(len(survey.ranges)))
    def misfit(m, k):
        east, north = survey.beacons[k]
        distance = pyo.sqrt((m.x - east) ** 2 + (m.y - north) ** 2)
        return (distance + m.offset - survey.ranges[k]) / SCALE

    m.goal = pyo.Objective(expr=sum(loss(r) for r in m.misfit.values()))
    return m


def error(model):
    return np.linalg.norm([model.x.value, model.y.value] - RECEIVER)


def rejected(model):
    return np.array([abs(pyo.value(r)) > 3 for r in model.misfit.values()])


def draw(survey, models, path):
    from matplotlib.figure import Figure
    from matplotlib.patches import Circle

    figure = Figure(figsize=(9, 4.9), layout="constrained")
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    for axes, name, model in zip(panels, LOSSES, models):
        for beacon, length, is_echo in zip(*survey):
            colour = "#d1495b" if is_echo else "#00798c"
            axes.add_patch(
                Circle(beacon, length - model.offset.value, fill=False, ec=colour, lw=0.6)
            )
        axes.scatter(*survey.beacons[~survey.is_echo].T, c="#00798c", marker="^", label="direct")
        axes.scatter(*survey.beacons[survey.is_echo].T, c="#d1495b", marker="^", label="echo")
        axes.scatter(
            *RECEIVER, s=130, facecolors="none", edgecolors="black", label="true", zorder=3
        )
        axes.scatter(model.x.value, model.y.value, s=22, color="black", label="found", zorder=3)
        axes.set(title=f"{name}: {error(model):.2f} m off", xlim=(-5, 105), ylim=(-5, 105))
        axes.set_aspect("equal")
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.06), ncols=4, frameon=False)
    figure.savefig(path, dpi=110, bbox_inches="tight")


def main(picture=None):
    survey = measure(np.random.default_rng(0))
    models = [fit(survey, loss) for loss in LOSSES.values()]
    for name, model in zip(LOSSES, models):
        verdict = pyo.SolverFactory("cdt").solve(model).solver.termination_condition
        found = f"{error(model):5.2f} m off, clock offset {model.offset.value:.2f} m"
        print(f"{name:15}{verdict!s:16}{found}, {rejected(model).sum()} ranges do not fit")
    if picture:
        draw(survey, models, picture)
    return *models, survey


if __name__ == "__main__":
    main(*sys.argv[1:2])
