"""The info: what a step reports about each UE."""

from typing import Any, NamedTuple

from cellfree_gym.base.arrays import Bools, Floats, Ints
from cellfree_gym.config import Config


class Slot(NamedTuple):
    """What happened in one slot. The arrays have length K, and rates are in bit/s/Hz."""

    active: Bools
    allocated_rates: Floats
    """r[k] before this slot, for idle UEs too."""
    mutual_information: Floats
    """0 when idle."""
    service_rates: Floats


class TrafficSlot(NamedTuple):
    """The same with `offered_bps`. The packets that arrive can be sent from the next slot on."""

    active: Bools
    allocated_rates: Floats
    mutual_information: Floats
    service_rates: Floats
    arrived_packets: Ints
    delivered_packets: Ints
    dropped_packets: Ints


def report_type(config: Config) -> Any:
    """The named tuple whose fields are the info's keys."""
    return Slot if config.offered_bps is None else TrafficSlot


def info_keys(config: Config) -> tuple[str, ...]:
    return tuple(report_type(config)._fields)
