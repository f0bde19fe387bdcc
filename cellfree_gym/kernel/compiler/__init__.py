"""The door to the only code that rests on the internals of numba and LLVM.

Nothing else imports either of them, or a module behind this door. pyproject.toml bounds numba's
version for the sake of these three modules.
"""

from cellfree_gym.kernel.compiler.jit import Entry, entry, inline, short_loops, stage, target_cpu
from cellfree_gym.kernel.compiler.lanes import (
    LANES,
    add_product,
    conj,
    count_from,
    gather,
    greatest,
    larger,
    least,
    load,
    load_split,
    negative,
    padded,
    prefetch,
    real,
    root,
    scatter_add,
    smaller,
    splat,
    squared,
    store,
    store_split,
    total,
    where,
)
from cellfree_gym.kernel.compiler.record import Record, flat

__all__ = [
    "LANES",
    "Entry",
    "Record",
    "add_product",
    "conj",
    "count_from",
    "entry",
    "flat",
    "gather",
    "greatest",
    "inline",
    "larger",
    "least",
    "load",
    "load_split",
    "negative",
    "padded",
    "prefetch",
    "real",
    "root",
    "scatter_add",
    "short_loops",
    "smaller",
    "splat",
    "squared",
    "stage",
    "store",
    "store_split",
    "target_cpu",
    "total",
    "where",
]
