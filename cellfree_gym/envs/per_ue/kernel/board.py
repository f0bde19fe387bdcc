"""All that the compiled stages read and write, for some networks of one config."""

from typing import Annotated

from cellfree_gym.base.arrays import Bools, Floats, Floats32, Indices, Ints
from cellfree_gym.kernel.compiler import Record


class Board(Record):
    """What Python gives to the stages and takes from them."""

    places: int
    data_share: float
    information_column: int  # Of the env's observation, or 0 if it does not show the last I.
    is_fair: int  # Then the stages find the weights themselves, by the next two.
    alpha: float
    episode_slots: int
    turns: Annotated[Bools, "slot", "two", "ue"]  # If a UE is idle, and if it holds a place
    records: Annotated[Ints, "network", "two"]  # The addresses of its `Sheet` and its `Links`

    # Given for each slot. The rate factor and the power are the last action's.
    log_weights: Annotated[Floats32, "network", "ue"]
    blocked: Annotated[Bools, "network", "ue"]
    blocking_harm: Annotated[Floats32, "network", "ue"]
    queued: Annotated[Floats32, "network", "ue"]  # As a service rate that would empty the queue
    rate_factor: Annotated[Floats32, "network", "ue"]
    power: Annotated[Floats32, "network", "ue"]

    # Results
    usual_rate: Annotated[Floats32, "network", "ue"]
    profit: Annotated[Floats, "network", "ue"]
    price: Annotated[Floats, "network"]
    rebate: Annotated[Floats, "network"]
    holds: Annotated[Bools, "network", "ue"]
    turn: Annotated[Bools, "network", "ue"]
    credit: Annotated[Floats32, "network", "ue"]
    rows: Annotated[Floats32, "network", "ue", "column"]


class Sheet(Record):
    """One network's own numbers, laid out for lanes. A truth is 1 or 0."""

    slot: int

    # The last slot
    active: Annotated[Floats32, "padded_ue"]
    eligible: Annotated[Floats32, "padded_ue"]  # Covered, and with something to send
    neglected: Annotated[Floats32, "padded_ue"]  # Eligible, but left out for long
    service: Annotated[Floats32, "padded_ue"]
    tried_rate: Annotated[Floats32, "padded_ue"]  # Or 0
    served: Annotated[Floats32, "padded_ue"]  # Whether the channel bore that rate
    rate: Annotated[Floats32, "padded_ue"]  # Allocated for the coming slot

    # Experience
    usual_rate: Annotated[Floats32, "padded_ue"]
    log_usual_rate: Annotated[Floats32, "padded_ue"]
    usual_sinr: Annotated[Floats32, "padded_ue"]
    error: Annotated[Floats32, "padded_ue"]
    evidence: Annotated[Floats32, "padded_ue"]

    # The weights of an α-fair objective
    counted_slots: float
    totals: Annotated[Floats, "padded_ue"]
    strength: Annotated[Floats32, "padded_ue"]

    # The assessment
    log_weights: Annotated[Floats32, "padded_ue"]
    log_worth: Annotated[Floats32, "padded_ue"]
    worth: Annotated[Floats32, "padded_ue"]
    chance: Annotated[Floats32, "padded_ue"]
    harm: Annotated[Floats32, "padded_ue"]
    due: Annotated[Floats32, "padded_ue"]  # The service that would earn a UE its worth
    earned: Annotated[Floats32, "padded_ue"]

    # Scratch
    ranking: Annotated[Floats, "two", "ue"]
    flip: Annotated[Floats32, "padded_ue"]
    threshold: Annotated[Floats32, "padded_ue"]
    margin: Annotated[Floats32, "padded_ue"]
    burden: Annotated[Floats32, "link", "padded_ue"]
    share: Annotated[Floats32, "link", "padded_ue"]


class Links(Record):
    """One network's covered UEs, by a survey. The others have no beams and no neighbours.

    A link's load is the noise and the interference that the cluster cannot cancel, over the
    signal. A neighbour adds to the loads of a few of a UE's links only. What it adds stands twice,
    so that each use reads in order: by source, and by victim. There a *piece* is what a block of
    eight neighbours adds to one link, and pieces of zeros are left out.
    """

    beams: Annotated[Floats32, "link", "padded_ue"]
    loads: Annotated[Floats, "link", "padded_ue"]
    counted_power: Annotated[Floats32, "padded_ue"]

    # By source
    first_effect: Annotated[Indices, "ue_and_end"]
    effect_load: Annotated[Indices, "effect"]  # A place in the flat `loads`
    caused: Annotated[Floats32, "effect"]

    # By victim
    num_neighbours: Annotated[Indices, "ue"]
    neighbours: Annotated[Indices, "ue", "neighbour"]
    pieces: Annotated[Indices, "ue", "block", "two"]  # The first, and the end
    piece_link: Annotated[Indices, "piece"]
    suffered: Annotated[Floats32, "piece", "lane"]

    # Scratch
    losses: Annotated[Floats32, "neighbour"]
