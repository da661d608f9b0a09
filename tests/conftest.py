import logging

import pytest
from hypothesis import HealthCheck, settings

from pyomo_cdt.runtime.context import Context
from pyomo_cdt.runtime.libraries import numerical_limits
from pyomo_cdt.runtime.settings import Settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def alarms():
    """The solver's warnings that a check failed. A test fails unless it clears the list."""
    seen, handler = [], logging.Handler(logging.WARNING)
    handler.emit = lambda record: seen.append(record.getMessage())
    logging.getLogger("pyomo_cdt").addHandler(handler)
    yield seen
    logging.getLogger("pyomo_cdt").removeHandler(handler)
    assert not seen


@pytest.fixture
def without_boxes(monkeypatch):
    """Small models then reach the tree, as larger ones do."""
    monkeypatch.setattr("pyomo_cdt.solve.proofs.MOST_UNKNOWNS", 0)


@pytest.fixture
def context():
    """What the inner layers get from a solve."""
    with numerical_limits(None):
        yield Context.start(Settings())
