import copy
import pickle

import numpy as np
import pytest

from cellfree_gym import Config, Simulator
from cellfree_gym.kernel.compiler import Record

EVERYTHING = Config(
    num_ues=8,
    num_rus=3,
    warmup_slots=2,
    speed_mps=100,
    mobility="random_direction",
    association="conflict_graph",
    association_period_slots=2,
    offered_bps=1e8,
)


def read_only_copy(thing):
    buffers = []
    data = pickle.dumps(thing, protocol=5, buffer_callback=buffers.append)
    return pickle.loads(data, buffers=[bytes(buffer) for buffer in buffers])


@pytest.mark.parametrize("backend", ["numba", "numpy"])
@pytest.mark.parametrize("duplicate", [copy.deepcopy, read_only_copy])
def test_a_copy_points_at_its_own_arrays_and_goes_on_alike(duplicate, backend):
    simulator = Simulator(EVERYTHING.replace(backend=backend))
    simulator.reset(0)
    twin = duplicate(simulator)
    for record in (twin._episode.radio, twin._episode.service):
        for name, field in record.fields.items():
            assert not field.axes or record._table[field.word] == getattr(record, name).ctypes.data
    for _ in range(5):
        np.testing.assert_array_equal(twin.step(np.ones(8)), simulator.step(np.ones(8)))


@pytest.mark.parametrize("name", ["words", "address", "bind"])
def test_a_field_cannot_take_the_name_of_a_member(name):
    with pytest.raises(TypeError, match=f"Toy.{name}"):
        type("Toy", (Record,), {"__annotations__": {name: int}})
