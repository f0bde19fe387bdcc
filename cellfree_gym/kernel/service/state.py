"""Everything that the service stages read and write."""

from typing import Annotated, cast

import numpy as np

from cellfree_gym.base.arrays import Bools, Floats, Floats32, Indices, Ints
from cellfree_gym.config import Config, mean_arrivals
from cellfree_gym.interface.action import action_column, action_size
from cellfree_gym.interface.observation import row_of, row_width
from cellfree_gym.kernel.compiler import LANES, Record, padded
from cellfree_gym.physics.queues import arrival_table

FAIR, ADMISSION, ON_TIME = range(3)


class Service(Record):
    # The config
    max_active: int
    data_share: float
    window_slots: float
    objective: int
    alpha: float
    target_throughput: float
    stream: np.uint64

    # Where the extensions' columns start in a UE's row; 0 for one that is off
    action_width: int
    rate_column: int
    power_column: int
    past_column: int
    queue_column: int

    # What the scheduler sends and gets back. The info's arrays have the names of its keys.
    action: Annotated[Floats, "action_entry"]
    observation: Annotated[Floats32, "ue", "column"]
    reward: Annotated[Floats, "one"]
    slots: Annotated[Ints, "one"]
    active: Annotated[Bools, "ue"]
    allocated_rates: Annotated[Floats, "ue"]
    mutual_information: Annotated[Floats, "ue"]
    service_rates: Annotated[Floats, "ue"]
    arrived_packets: Annotated[Ints, "queue"]
    delivered_packets: Annotated[Ints, "queue"]
    dropped_packets: Annotated[Ints, "queue"]

    # The action rule, with its scratch
    covered: Annotated[Bools, "ue"]
    backlogged: Annotated[Bools, "ue"]
    askers: Annotated[Indices, "ue"]
    ranking: Annotated[Floats, "three", "padded_ue"]

    # The rate memory
    history: Annotated[Floats32, "ue", "sample"]
    ranked: Annotated[Floats32, "ue", "ranked_sample"]
    samples_seen: Annotated[Ints, "ue"]
    oldest: Annotated[Indices, "ue"]
    rate: Annotated[Floats, "ue"]
    expected_rate: Annotated[Floats, "ue"]
    rate_factor: Annotated[Floats, "ue"]
    last_information: Annotated[Floats, "ue"]
    idle_slots: Annotated[Floats, "ue"]

    # The service so far
    counted: Annotated[Bools, "ue"]
    """Covered at the reset."""
    throughput: Annotated[Floats, "ue"]
    wait_slots: Annotated[Floats, "ue"]
    utility: float

    # Traffic; empty otherwise
    packet_bits: float
    bits_per_rate: float
    mean_arrivals: float
    fewest_arrivals: int
    arrivals_key: np.uint64
    arrival_distribution: Annotated[Floats, "arrivals"]
    queue: Annotated[Ints, "queue", "deadline"]
    queued_packets: Annotated[Ints, "queue"]
    head_bits: Annotated[Floats, "queue"]
    head_age_slots: Annotated[Ints, "queue"]
    delay_counts: Annotated[Ints, "delay"]


def new_service(config: Config) -> Service:
    """With an empty rate memory, and no UE covered yet."""
    has_traffic, places = config.offered_bps is not None, row_of(config).places
    fewest_arrivals, distribution = arrival_table(config)
    service = Service(
        ue=config.num_ues,
        action_entry=action_size(config),
        column=row_width(config),
        sample=config.rate_memory,
        ranked_sample=padded(config.rate_memory) + 2 * LANES,
        three=3,
        padded_ue=padded(config.num_ues),
        queue=has_traffic * config.num_ues,
        deadline=config.deadline_slots,
        delay=has_traffic * (config.deadline_slots + 1),
        arrivals=len(distribution),
        one=1,
    )
    service.max_active = min(config.max_active, config.num_ues)
    service.data_share = config.data_share
    service.window_slots = config.reward_window_slots
    service.alpha = config.alpha
    service.objective = {"admission": ADMISSION, "on_time": ON_TIME}.get(
        str(config.objective), FAIR
    )
    service.target_throughput = config.target_throughput
    service.action_width = len(config.controls)
    service.rate_column = action_column(config, "rate")
    service.power_column = action_column(config, "power")
    service.past_column = cast(int, places.get("last_information", 0))
    service.queue_column = cast(int, places.get("queue_bits", 0))
    service.packet_bits = config.packet_bits
    service.bits_per_rate = config.bandwidth_hz * config.slot_seconds
    service.mean_arrivals = mean_arrivals(config)
    service.fewest_arrivals, service.arrival_distribution = fewest_arrivals, distribution
    service.ranked[:, :LANES] = np.inf
    service.backlogged[:] = service.rate_factor[:] = 1
    return service
