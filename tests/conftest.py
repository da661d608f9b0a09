import pytest
from hypothesis import HealthCheck, settings

from pyomo_cdt.run import Run, numerical_context
from pyomo_cdt.settings import Settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def run():
    """What the inner layers get from a solve."""
    with numerical_context(None):
        yield Run(Settings())
