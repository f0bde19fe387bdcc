"""Packets with deadlines, as in physics/queues.py.

A queue is a ring with one cell for each slot of the deadline, which counts the packets that came
in that slot. So its size does not grow with the load, and the cell that expires takes the new ones.
"""

import math

import numpy as np

from cellfree_gym.kernel.compiler import inline, short_loops, stage
from cellfree_gym.kernel.service.state import Service
from cellfree_gym.kernel.words import GAMMA, random_word


@stage
def run_queues(service: Service) -> None:
    """Serve, drop and then take arrivals. `service_rates` shrinks to the bits really carried."""
    short_loops()
    deadline, ues = service.queue.shape[1], len(service.queue)
    now = service.slots[0] % deadline
    counter = service.arrivals_key + np.uint64(service.slots[0] * ues) * GAMMA
    for ue in range(ues):
        service.delivered_packets[ue] = service.dropped_packets[ue] = 0
        if service.queued_packets[ue]:
            service.head_age_slots[ue] += 1
            if service.service_rates[ue] > 0:
                _carry(service, ue, now)
            if service.head_age_slots[ue] == deadline:
                service.dropped_packets[ue] = service.queue[ue, now]
                _remove(service, ue, now, service.queue[ue, now])
        arrived = _arrivals(service, random_word(counter + np.uint64(ue) * GAMMA))
        arrived *= service.counted[ue]
        if arrived:
            if service.queued_packets[ue] == 0:
                service.head_bits[ue] = service.packet_bits
            service.queue[ue, now] = arrived
            service.queued_packets[ue] += arrived
        service.arrived_packets[ue] = arrived
        service.backlogged[ue] = service.queued_packets[ue] > 0


@inline
def _carry(service: Service, ue: int, now: int) -> None:
    short_loops()
    size = service.packet_bits
    capacity = spare = service.service_rates[ue] * service.bits_per_rate
    while service.queued_packets[ue] and spare >= service.head_bits[ue]:
        spare -= service.head_bits[ue]
        waiting = service.queue[ue, _head_cell(service, ue, now)]
        more = min(waiting - 1, math.floor(spare / size))
        spare -= more * size
        service.delivered_packets[ue] += 1 + more
        service.delay_counts[service.head_age_slots[ue]] += 1 + more
        _remove(service, ue, now, 1 + more)
    if service.queued_packets[ue]:
        service.head_bits[ue] -= spare
    else:
        service.service_rates[ue] = (capacity - spare) / service.bits_per_rate


@inline
def _head_cell(service: Service, ue: int, now: int) -> int:
    cell: int = now - service.head_age_slots[ue]
    return cell if cell >= 0 else cell + len(service.delay_counts) - 1


@stage
def _remove(service: Service, ue: int, now: int, packets: int) -> None:
    """Take some of the oldest cell's packets, and find the next oldest."""
    short_loops()
    service.queue[ue, _head_cell(service, ue, now)] -= packets
    service.queued_packets[ue] -= packets
    if service.queued_packets[ue] == 0:
        service.head_bits[ue] = service.head_age_slots[ue] = 0
        return
    service.head_bits[ue] = service.packet_bits
    while service.queue[ue, _head_cell(service, ue, now)] == 0:
        service.head_age_slots[ue] -= 1


@inline
def _arrivals(service: Service, word: np.uint64) -> int:
    """By bisection in the distribution function, after a look at the usual case of none."""
    short_loops()
    table, uniform = service.arrival_distribution, np.int64(word >> np.uint64(11)) * 2.0**-53
    low, high = 0, len(table) * (uniform >= table[0])
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if table[middle] <= uniform else (low, middle)
    return service.fewest_arrivals + low
