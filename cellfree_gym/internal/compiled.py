"""For schedulers that compile their search."""

from cellfree_gym.kernel.compiler import (
    LANES,
    Lanes,
    Record,
    entry,
    inline,
    larger,
    load,
    padded,
    smaller,
    splat,
    stage,
    store,
    total,
)
from cellfree_gym.kernel.service.selection import nth_largest
from cellfree_gym.kernel.words import GAMMA, random_word

__all__ = [
    "GAMMA",
    "LANES",
    "Lanes",
    "Record",
    "entry",
    "inline",
    "larger",
    "load",
    "nth_largest",
    "padded",
    "random_word",
    "smaller",
    "splat",
    "stage",
    "store",
    "total",
]
