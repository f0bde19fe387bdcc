"""The info: what a step reports."""

from collections import namedtuple
from functools import cache
from typing import Any, NamedTuple

from cellfree_gym.base.arrays import Bools, Floats
from cellfree_gym.config import Config
from cellfree_gym.interface.extension import extensions_of, per_config


class Slot(NamedTuple):
    """What happened in one slot. The arrays have length K, and rates are in bit/s/Hz.

    Extensions append their own fields.
    """

    active: Bools
    allocated_rates: Floats
    """r[k] before this slot, for idle UEs too."""
    mutual_information: Floats
    """0 when idle."""
    service_rates: Floats


@per_config
def info_keys(config: Config) -> tuple[str, ...]:
    return Slot._fields + tuple(key for each in extensions_of(config) for key in each.info_keys())


def as_slot(info: dict[str, Any]) -> Slot:
    """The info as a named tuple."""
    slot: Slot = _slot_type(tuple(info))(**info)
    return slot


@cache
def _slot_type(keys: tuple[str, ...]) -> Any:
    if keys == Slot._fields:
        return Slot
    members = {"__slots__": (), "__reduce__": lambda slot: (as_slot, (slot._asdict(),))}
    return type("Slot", (namedtuple("Slot", keys),), members)
