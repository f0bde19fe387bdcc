"""Everything that the service stages read and write."""

from typing import Annotated

import numpy as np

from cellfree_gym.base.arrays import Bools, Floats, Floats32, Indices, Ints
from cellfree_gym.config import Config
from cellfree_gym.interface.action import action_size
from cellfree_gym.interface.observation import row_width
from cellfree_gym.kernel.compiler import LANES, Record, padded


class Service(Record):
    # The config
    max_active: int
    data_share: float
    window_slots: float
    alpha: float
    stream: np.uint64

    # What the scheduler sends and gets back. The info's arrays have the names of its keys.
    action: Annotated[Floats, "action_entry"]
    observation: Annotated[Floats32, "ue", "column"]
    reward: Annotated[Floats, "one"]
    slots: Annotated[Ints, "one"]
    active: Annotated[Bools, "ue"]
    allocated_rates: Annotated[Floats, "ue"]
    mutual_information: Annotated[Floats, "ue"]
    service_rates: Annotated[Floats, "ue"]

    # The action rule, with its scratch
    covered: Annotated[Bools, "ue"]
    askers: Annotated[Indices, "ue"]
    ranking: Annotated[Floats, "pair", "ue"]

    # The rate memory
    history: Annotated[Floats32, "ue", "sample"]
    ranked: Annotated[Floats32, "ue", "ranked_sample"]
    samples_seen: Annotated[Ints, "ue"]
    oldest: Annotated[Indices, "ue"]
    rate: Annotated[Floats, "ue"]
    expected_rate: Annotated[Floats, "ue"]

    # The service so far
    throughput: Annotated[Floats, "ue"]
    wait_slots: Annotated[Floats, "ue"]
    utility: float


def new_service(config: Config) -> Service:
    """With an empty rate memory, and no UE covered yet."""
    service = Service(
        ue=config.num_ues,
        action_entry=action_size(config),
        column=row_width(config),
        sample=config.rate_memory,
        ranked_sample=padded(config.rate_memory) + 2 * LANES,
        pair=2,
        one=1,
    )
    service.max_active = min(config.max_active, config.num_ues)
    service.data_share = config.data_share
    service.window_slots = config.reward_window_slots
    service.alpha = config.alpha
    service.ranked[:, :LANES] = np.inf
    return service
