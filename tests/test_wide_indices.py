"""Products of indices pass 2**31, which is the default integer's end in NumPy 1 on Windows."""

from dataclasses import replace

import numpy as np
from models import build

import pyomo_cdt
from pyomo_cdt.certify.nodes.linearisation import Linearisation
from pyomo_cdt.extraction.long_fits import _collect

FORMS = 2**16


def test_a_long_fit_keeps_distinct_products_apart():
    owner, left, right = np.array([[0, 0], [0, FORMS], [FORMS - 2] * 2], np.int32)
    assert _collect(owner, left, right, np.array([1.0, 2.0])).tolist() == [0, 1]


def test_envelopes_keep_the_factors_of_a_product():
    problem = pyomo_cdt.extract(build(2, lambda a, b: (a + b) * (a - b)))
    q, which = problem.quadratics, np.arange(FORMS) % 2
    left, right = np.array([[FORMS - 2], [FORMS - 1]], np.int32)
    wide = replace(q, forms=q.forms[which], offsets=q.offsets[which], left=left, right=right)
    pairs = Linearisation(replace(problem, quadratics=wide)).pairs
    assert (pairs[:, -1] - problem.n).tolist() == [*left, *right]
