import numpy as np
import pytest

from cellfree_gym.interface.observation import (
    COVERED,
    EXPECTED_RATE,
    SERVICE_RATE,
    observation_rows,
)


@pytest.fixture(scope="session")
def observe():
    """Builds an observation from the three columns that the schedulers read."""

    def build(config, expected=1.0, service=0.0, covered=True):
        rows = np.zeros((config.num_ues, observation_rows(config).widths[0]), np.float32)
        rows[:, EXPECTED_RATE] = expected
        rows[:, SERVICE_RATE] = service
        rows[:, COVERED] = covered
        return rows.ravel()

    return build
