"""The largest sizes and values that the simulator accepts."""

MAX_UES = 100_000
MAX_RUS = 10_000
MAX_ANTENNAS = 1_024
MAX_LINKS = 50_000_000
"""RUs × UEs."""

MAX_WORKING_BYTES = 16 * 2**30
"""The estimated memory of one simulator."""

MAX_SNR_DB = 130.0
"""Per link and antenna. Above it, the noise is lost in the rounding of a 64-bit covariance."""

MAX_RATE = 128.0
"""In bit/s/Hz. It bounds the mutual information of any network within the limits above."""
