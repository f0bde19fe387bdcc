"""The observation's changing columns."""

import numpy as np

from cellfree_gym.interface import observation as column
from cellfree_gym.kernel.compiler import stage
from cellfree_gym.kernel.radio.state import Radio
from cellfree_gym.kernel.service.state import Service

_NEGLIGIBLE = 1e-30
"""A starved UE's average is cut to zero here, before it gets subnormal and slow."""


@stage
def track_service(service: Service) -> None:
    """x ← x + (R − x)/W, and the count of slots without service."""
    service.slots[0] += 1
    step = 1 / service.window_slots
    for ue in range(len(service.throughput)):
        served = service.service_rates[ue]
        average = service.throughput[ue] + (served - service.throughput[ue]) * step
        service.throughput[ue] = average if average > _NEGLIGIBLE else 0.0
        service.wait_slots[ue] = 0.0 if served > 0 else service.wait_slots[ue] + 1


@stage
def observe(service: Service) -> None:
    rows = service.observation
    for ue in range(len(rows)):
        wait = service.wait_slots[ue]
        rows[ue, column.EXPECTED_RATE] = service.expected_rate[ue]
        rows[ue, column.ALLOCATED_RATE] = service.rate[ue]
        rows[ue, column.THROUGHPUT] = service.throughput[ue]
        rows[ue, column.SERVICE_RATE] = service.service_rates[ue]
        rows[ue, column.ACTIVE] = service.active[ue]
        rows[ue, column.WAIT] = wait / (wait + column.WAIT_SCALE_SLOTS)


@stage
def track_past(service: Service, radio: Radio) -> None:
    """Only a UE that transmits is measured."""
    for ue in range(len(service.idle_slots)):
        service.idle_slots[ue] += 1
    for place in range(radio.num_senders):
        ue = radio.sender[place]
        service.idle_slots[ue], service.last_information[ue] = 0, radio.information[ue]


@stage
def observe_past(service: Service) -> None:
    rows, first = service.observation, np.uint32(service.past_column)
    for ue in range(len(rows)):
        idle = service.idle_slots[ue]
        rows[ue, first] = service.last_information[ue]
        rows[ue, first + 1] = idle / (idle + column.WAIT_SCALE_SLOTS)


@stage
def observe_queues(service: Service) -> None:
    """In packets and in deadlines. A UE whose queue is empty or new has not been waiting."""
    rows, first = service.observation, np.uint32(service.queue_column)
    per_bit, per_slot = 1 / service.packet_bits, 1 / service.queue.shape[1]
    for ue in range(len(rows)):
        head = min(service.head_bits[ue] * per_bit, 1.0)
        rows[ue, first] = max(service.queued_packets[ue] - 1, 0) + head
        rows[ue, first + 1] = head
        rows[ue, first + 2] = service.head_age_slots[ue] * per_slot
        service.wait_slots[ue] *= service.head_age_slots[ue] > 0
