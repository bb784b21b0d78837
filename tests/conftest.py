import numpy as np
import pytest


@pytest.fixture
def rng():
    """Fresh for each test, so that its numbers do not depend on which tests ran before it."""
    return np.random.default_rng(3)
