"""Recover a vehicle's path from its odometry, and from ranges to beacons at unknown places.

    python examples/range_aided.py [picture.png]

Headings are angles and ranges are square roots, as one would write them by hand. The start is dead
reckoning, with each beacon straight ahead at its first range.
"""

import sys
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from comparison import compare, objective

SLIP, BLUR, ECHO = 0.08, 0.05, 0.3  # the noise of a turn in radians, of a move and of a range
BEACONS = np.array([-45 - 30j, 50 - 35j, 40 + 45j, -35 + 40j])


class Run(NamedTuple):
    """Places and moves are complex numbers. Move k and turn k lead from pose k to the next."""

    places: np.ndarray
    moves: list
    turns: list
    ranges: list  # of pose, beacon and length


def survey(count, rng, slip=SLIP):
    """Loops of about one metre a step. At every other pose one beacon answers."""
    phase = np.arange(count) / 30
    places = 28 * np.sin(phase) + 24j * np.sin(0.63 * phase + 0.5) + 6 * np.exp(0.17j * phase)
    headings = np.unwrap(np.angle(np.gradient(places)))
    noise = rng.standard_normal((3, count - 1))
    moves = np.diff(places) * np.exp(-1j * headings[:-1]) + BLUR * (noise[0] + 1j * noise[1])
    heard = [(i, i // 2 % len(BEACONS)) for i in range(0, count, 2)]
    ranges = [(i, b, float(rng.normal(abs(places[i] - BEACONS[b]), ECHO))) for i, b in heard]
    return Run(places, moves.tolist(), (np.diff(headings) + slip * noise[2]).tolist(), ranges)


def navigation(run, slip=SLIP):
    m, poses = pyo.ConcreteModel(), range(len(run.places))
    m.x, m.y, m.heading = (pyo.Var(poses, initialize=0.0) for _ in range(3))
    m.beacon = pyo.Var(range(len(BEACONS)), "xy")
    for variable in m.x, m.y, m.heading:
        variable[0].fix()
    cos, sin = ([f(m.heading[i]) for i in poses] for f in (pyo.cos, pyo.sin))

    def miss(across, up, i, seen):
        """How far a vector lies from the one that pose i saw, squared."""
        return (across - seen.real * cos[i] + seen.imag * sin[i]) ** 2 + (
            up - seen.imag * cos[i] - seen.real * sin[i]
        ) ** 2

    def distance(i, b):
        return pyo.sqrt((m.x[i] - m.beacon[b, "x"]) ** 2 + (m.y[i] - m.beacon[b, "y"]) ** 2)

    odometry = sum(
        miss(m.x[i + 1] - m.x[i], m.y[i + 1] - m.y[i], i, move) / BLUR**2
        + miss(cos[i + 1], sin[i + 1], i, complex(np.exp(1j * turn))) / slip**2
        for i, (move, turn) in enumerate(zip(run.moves, run.turns))
    )
    echoes = sum((distance(i, b) - length) ** 2 for i, b, length in run.ranges) / ECHO**2
    m.misfit = pyo.Objective(expr=odometry + echoes)

    headings = np.append(0, np.cumsum(run.turns))
    places = np.append(0, np.cumsum(np.exp(1j * headings[:-1]) * run.moves))
    for variable, values in (m.x, places.real), (m.y, places.imag), (m.heading, headings):
        variable.set_values(dict(enumerate(values.tolist())))
    for i, b, length in reversed(run.ranges):
        ahead = complex(places[i] + length * np.exp(1j * headings[i]))
        m.beacon[b, "x"], m.beacon[b, "y"] = ahead.real, ahead.imag
    return m


def aligned(model, run):
    """The model's path and beacons, moved and turned onto the true path."""
    path = np.array([model.x[i].value + 1j * model.y[i].value for i in model.x])
    beacons = np.reshape([v.value for v in model.beacon.values()], (-1, 2)) @ [1, 1j]
    turn = np.vdot(path - path.mean(), run.places - run.places.mean())
    return [(z - path.mean()) * turn / abs(turn) + run.places.mean() for z in (path, beacons)]


def path_error(model, run):
    return np.sqrt(np.mean(abs(aligned(model, run)[0] - run.places) ** 2))


def draw(run, panels, picture):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 4.2))
    for axes, (title, model) in zip(figure.subplots(1, 3), panels):
        path, beacons = aligned(model, run)
        axes.plot(run.places.real, run.places.imag, color="0.8", linewidth=3, label="true")
        axes.plot(BEACONS.real, BEACONS.imag, "o", color="0.8", markersize=11)
        axes.plot(path.real, path.imag, color="C0", linewidth=0.9, label="found")
        axes.plot(beacons.real, beacons.imag, "^", color="C3", label="beacons")
        axes.set(title=title, xlabel="metres")
        axes.set_aspect("equal", "datalim")
    axes.legend(loc="upper center", ncols=3, fontsize="small")
    figure.savefig(picture, dpi=90, bbox_inches="tight")


def main(picture=None, count=600):
    run = survey(count, np.random.default_rng(1))
    model = navigation(run)
    reckoned = model.clone()
    result = compare(model, lambda solved: f"{path_error(solved, run):.2f} m off")
    if picture:
        panels = [
            ("Dead reckoning", reckoned),
            (f"Local solve: misfit {objective(result.local):.0f}", result.local),
            (f"cdt: misfit {objective(result.ours):.0f}, {result.verdict}", result.ours),
        ]
        draw(run, panels, picture)
    return result, run


if __name__ == "__main__":
    main(*sys.argv[1:2])
