"""A pose graph whose measurements lie under any robust loss is solved by changing their weights."""

import numpy as np
import pose_graph
import pyomo.environ as pyo
import pytest
from models import build, solve
from planar_poses import pose_variables
from pyomo.environ import cos, exp, log, sin, sqrt

from pyomo_cdt import extract
from pyomo_cdt.families.family import Family
from pyomo_cdt.families.listed import losses_of
from pyomo_cdt.methods.reweighting import Reweighting

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # a solve silences these itself

POSES, SLIP = 150, 0.15
LOSSES = {  # of a sum of squares, and its slope
    "Cauchy": (lambda s: 9 * log(1 + s / 9), lambda s: 9 / (9 + s)),
    "Geman-McClure": (lambda s: 30 * s / (30 + s), lambda s: (30 / (30 + s)) ** 2),
    "Welsch": (lambda s: 30 * (1 - exp(-s / 30)), lambda s: np.exp(-s / 30)),
    "soft L1": (lambda s: 2 * sqrt(1 + s), lambda s: (1 + s) ** -0.5),
}


@pytest.mark.parametrize("width", [1, 9])
@pytest.mark.parametrize("name", LOSSES)
def test_the_trust_in_a_square_is_the_slope_of_its_loss(name, width):
    loss, slope = LOSSES[name]
    problem = extract(build(2, lambda x, y: 5 * loss(4 * (x - 1) ** 2 + (x + y) ** 2) + y**2))
    x = np.array([{"x[0]": 3.0, "x[1]": 2.0}.get(each, 0.0) for each in problem.names])
    assert Reweighting.find(problem).trust(x, width) == pytest.approx([slope(41 / width)] * 2)


@pytest.mark.parametrize(
    "objective",
    [
        lambda x, y: log(9 + x**2 - y**2),
        lambda x, y: log(9 + x**2 + y),
        lambda x, y: log(1 + x**2 + sin(y) ** 2),
        lambda x, y: x + 1 / (1 + x**2 + y**2),
    ],
    ids=["indefinite", "a linear part", "a derived variable", "falling"],
)
def test_what_is_no_loss_of_squares_is_not_reweighted(objective):
    assert Reweighting.find(extract(build(2, objective))) is None


def test_a_loss_without_a_structure_under_it_is_left_to_other_starts():
    problem = extract(build(2, lambda x, y: log(1 + x**2 + (y - 1) ** 2) + sin(x * y)))
    assert Reweighting.find(problem) is not None and losses_of(problem) is None


def graph(loss, angles, from_truth=False, trusts_odometry=True):
    rng = np.random.default_rng(1)
    places, headings = pose_graph.drive(POSES, rng)
    m, c, s, miss = pose_variables(places, headings, angles, from_truth)

    def edge(i, j, turn, move):
        turned = miss(c[j], s[j], i, turn)
        if angles:
            turned = 2 * (1 - cos(m.a[j] - m.a[i] - float(np.angle(turn))))
        squares = turned / SLIP**2 + 400 * miss(m.x[j] - m.x[i], m.y[j] - m.y[i], i, move)
        return squares if trusts_odometry and j == i + 1 else loss(squares)

    edges = pose_graph.measure(places, headings, rng, SLIP) + [
        (3, 44, 1j, 0j),
        (20, 61, -1 + 0j, 1j),
    ]
    m.goal = pyo.Objective(expr=sum(edge(*e) for e in edges) + m.x[0] ** 2 + m.y[0] ** 2)
    return m


@pytest.mark.parametrize("angles", [False, True], ids=["vectors", "angles"])
@pytest.mark.parametrize("name", ["Geman-McClure", "Welsch"])
def test_false_closures_are_left_out_from_no_start(name, angles, monkeypatch):
    monkeypatch.setattr("pyomo_cdt.runtime.budgets.MANY_DESCENTS", 0)  # so Ipopt gets no restarts
    best = solve(graph(LOSSES[name][0], angles, True), method="local").problem.upper_bound
    assert solve(graph(LOSSES[name][0], angles), prove=False).problem.upper_bound <= 1.01 * best


def test_with_losses_on_every_edge_the_users_start_comes_first(capsys, monkeypatch):
    monkeypatch.setattr("pyomo_cdt.runtime.budgets.MANY_DESCENTS", 0)
    monkeypatch.setattr(Family, "restarts_wanted", lambda *_: 0)
    solve(graph(LOSSES["Cauchy"][0], False, True, trusts_odometry=False), prove=False, tee=True)
    lines = capsys.readouterr().out
    assert lines.index(" local solve ") < lines.index(" reweighting ")
