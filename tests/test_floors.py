"""The interval bound of an objective as it was written."""

import numpy as np
import pyomo.environ as pyo
import pytest
from models import build, exposed, extracted

from pyomo_cdt.certify.floors import floor_as_written
from pyomo_cdt.certify.transfers import Decomposition

pytestmark = pytest.mark.usefixtures("context")


def weighted(objective, domain=pyo.UnitInterval):
    """In a weight z from 0 to 1, and two free variables."""
    model = build(3, objective)
    model.x[0].domain = domain
    return model


@pytest.mark.parametrize("domain", [pyo.Binary, pyo.UnitInterval])
@pytest.mark.parametrize(
    "objective, floor",
    [
        (lambda z, a, b: z * ((a - 1) ** 2 + (b - 2) ** 2), 0),
        (lambda z, a, b: z * (a - b) ** 2 + (1 - z) * (a + b - 3) ** 2 - 7, -7),
        (lambda z, a, b: (z + 2) * ((a - b) ** 2 + 1) + 1e3, 1002),
        (lambda z, a, b: z * (a - b) ** 2 - z * pyo.cos(b), -1),
        (lambda z, a, b: (z - 1e-9) * (a - b) ** 2, -np.inf),
        (lambda z, a, b: (1 - 1e-9 - z) * (a - b) ** 2, -np.inf),
        (lambda z, a, b: (z + a) * (a - b) ** 2, -np.inf),
    ],
)
def test_the_floor_is_the_minimum_of_a_sum_of_nonnegative_products(objective, floor, domain):
    whole = extracted(weighted(objective, domain=domain)).problem
    parts = Decomposition(whole)  # a part's graph and its problem both lose the constant
    floors = [floor_as_written(parts.part(k)[1]) for k in range(parts.count)]
    for found in (floor_as_written(whole).value, parts.total(floors).value):
        assert found <= floor and found == pytest.approx(floor, abs=1e-9)


def test_the_constant_is_measured_where_the_objective_is_defined():
    model = weighted(lambda z, a, b: z * (a - b) ** 2 + z * pyo.log(a) ** 2 - 3)
    assert -3 - 1e-9 < floor_as_written(extracted(model).problem).value <= -3


def test_a_power_of_a_base_that_can_be_negative_has_no_floor():
    model = build(3, lambda x, y, z: x**y + y * z**2, bounds=(1, 3))
    model.x[0].setlb(-2)
    assert floor_as_written(extracted(model).problem).value <= (-2) ** 3 + 3


def test_clusters_have_the_bound_zero_in_each_part():
    def spread(z, w, a, b):
        return 5 + z * (a - 1) ** 2 + (1 - z) * (a - 4) ** 2 + w * (b + 1) ** 2 + (1 - w) * b**2

    model = build(4, spread, start=[1, 0, 2, 3])
    model.x[0].domain = model.x[1].domain = pyo.Binary
    outcome = exposed(model, [1, 0, 1, 0], node_limit=0)
    assert outcome.proved_by == "interval arithmetic"
    assert 5 - 1e-9 < outcome.bound <= 5


def test_products_of_variables_that_are_bounded_on_one_side():
    model = build(3, lambda a, b, c: a * b + b * c + a * c, start=[1, 1, 1], bounds=(0, None))
    assert exposed(model, [0, 0, 0], node_limit=0).bound == 0
