"""The door to the only code that rests on the internals of numba and LLVM.

Nothing else imports either of them, or a module behind this door. pyproject.toml bounds numba's
version for the sake of these modules.
"""

from cellfree_gym.kernel.compiler.access import (
    complex_zeros,
    gather,
    load,
    load_split,
    prefetch,
    scatter_add,
    store,
    store_split,
    transpose,
)
from cellfree_gym.kernel.compiler.jit import Entry, entry, inline, short_loops, stage, target_cpu
from cellfree_gym.kernel.compiler.lanes import (
    LANES,
    add_product,
    conj,
    count_from,
    from_parts,
    greatest,
    imaginary,
    larger,
    least,
    negative,
    padded,
    real,
    root,
    smaller,
    splat,
    squared,
    total,
    where,
)
from cellfree_gym.kernel.compiler.record import Record, flat
from cellfree_gym.kernel.compiler.threads import address_of, call, copy_bytes, give_way, peek, swap

__all__ = [
    "LANES",
    "Entry",
    "Record",
    "add_product",
    "address_of",
    "call",
    "complex_zeros",
    "conj",
    "copy_bytes",
    "count_from",
    "entry",
    "flat",
    "from_parts",
    "gather",
    "give_way",
    "greatest",
    "imaginary",
    "inline",
    "larger",
    "least",
    "load",
    "load_split",
    "negative",
    "padded",
    "peek",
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
    "swap",
    "target_cpu",
    "total",
    "transpose",
    "where",
]
