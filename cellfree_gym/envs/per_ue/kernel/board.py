"""All that the compiled stages read and write, for some networks of one config."""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from cellfree_gym.base.arrays import Bools, Floats, Floats32
from cellfree_gym.kernel.compiler import Record


class Links(Record):
    """One network's covered UEs, by a survey. The others have no beams and no neighbours.

    A link's load is the noise and the interference that the cluster cannot cancel, over the
    signal. What a neighbour adds to it stands twice, so that each use reads in order: by victim,
    with the neighbours filling the vector lanes, and by source.
    """

    beams: Annotated[Floats32, "ue", "link"]
    loads: Annotated[Floats, "ue", "link"]
    counted_power: Annotated[Floats32, "ue"]
    neighbours: Annotated[NDArray[np.uint32], "ue", "neighbour"]
    suffered: Annotated[Floats32, "ue", "link", "neighbour"]
    first_victim: Annotated[NDArray[np.uint32], "ue_and_end"]
    victims: Annotated[NDArray[np.uint32], "pair"]
    caused: Annotated[Floats32, "pair", "link"]
    # Scratch
    changes: Annotated[Floats32, "neighbour"]
    losses: Annotated[Floats32, "neighbour"]


class Board(Record):
    places: int
    data_share: float
    information_column: int  # Of the env's observation, or 0 if it does not show the last I.

    # Given for each slot. The rate factor and the power are the last action's.
    log_weights: Annotated[Floats32, "network", "ue"]
    eligible: Annotated[Bools, "network", "ue"]
    blocked: Annotated[Bools, "network", "ue"]
    blocking_harm: Annotated[Floats32, "network", "ue"]
    queued: Annotated[Floats32, "network", "ue"]  # As a service rate that would empty the queue
    rate_factor: Annotated[Floats32, "network", "ue"]
    power: Annotated[Floats32, "network", "ue"]

    # Experience
    rate: Annotated[Floats32, "network", "ue"]
    usual_rate: Annotated[Floats32, "network", "ue"]
    log_usual_rate: Annotated[Floats32, "network", "ue"]
    usual_sinr: Annotated[Floats32, "network", "ue"]
    error: Annotated[Floats32, "network", "ue"]
    evidence: Annotated[Floats32, "network", "ue"]

    # Results
    worth: Annotated[Floats32, "network", "ue"]
    chance: Annotated[Floats32, "network", "ue"]
    harm: Annotated[Floats32, "network", "ue"]
    profit: Annotated[Floats, "network", "ue"]
    price: Annotated[Floats, "network"]
    rebate: Annotated[Floats, "network"]
    due: Annotated[Floats32, "network", "ue"]  # The service that would earn a UE its worth
    holds: Annotated[Bools, "network", "ue"]
    turn: Annotated[Bools, "network", "ue"]
    credit: Annotated[Floats32, "network", "ue"]
    rows: Annotated[Floats32, "network", "ue", "column"]

    # Scratch
    ranking: Annotated[Floats, "two", "ue"]
