"""Each change that can alter a result shows in the digest, and nothing else does."""

import copy
import importlib
import os
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import torch

from cellfree_gym import Config
from cellfree_gym.jobs.fingerprint import fingerprint
from cellfree_gym.jobs.payload import Payload

SOURCE = """
import dataclasses, enum, functools, logging, threading
import numpy as np
LEVEL = 1.0

class Mode(enum.Enum):
    FAST = 10

@dataclasses.dataclass
class Options:
    width: int = 11

@functools.cache
def table():
    return 12

def helper(x):
    return [item + LEVEL for item in x if item not in {"a", "b", "c"}]

def scaled(factor):
    return lambda x: x * factor

class Base:
    names = {"a", "b", "c", "d"}
    lock, log = threading.Lock(), logging.getLogger("mine")

    def reset(self, config, seed):
        self.ues = config.num_ues

    @functools.cached_property
    def late(self):
        return 13

    @property
    def early(self):
        return 14

    @staticmethod
    def fixed(*, by=15):
        return by

class Mine(Base):
    def __init__(self, scale=2):
        self.weights = np.arange(8.0) * scale
        self.parts = Mode.FAST, scaled(16), functools.partial(max, 17), self.act

    def act(self, observation):
        return helper(self.weights), table(), Options()
"""


def digest_of(source, name="a_notebook"):
    namespace = {"__name__": name, "__file__": f"{name}.py"}
    exec(compile(source, name, "exec"), namespace)
    return fingerprint(Payload(namespace["Mine"]()).open())


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("LEVEL = 1.0", "LEVEL = 1.5"),
        ("item + LEVEL", "item - LEVEL"),
        ("scale=2", "scale=3"),
        ("config.num_ues", "config.num_rus"),
        ('"d"', '"e"'),
        *((str(number), "99") for number in range(10, 18)),
    ],
)
def test_an_edit_of_what_the_policy_uses_counts(old, new):
    assert digest_of(SOURCE.replace(old, new)) != digest_of(SOURCE)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("LEVEL = 1.0", "\n\n# A comment\nLEVEL = 1.0\nEPISODES = 5\nweights = 3"),
        ("def helper(x):", 'def helper(x):\n    """A docstring."""'),
        ("class Base:", 'class Base:\n    """A docstring."""'),
    ],
)
def test_other_edits_and_the_files_name_do_not(old, new):
    assert digest_of(SOURCE.replace(old, new), "moved") == digest_of(SOURCE)


def test_another_process_finds_the_same_digest():
    program = (
        f"scope = {{'__name__': 'a_notebook'}}; exec({SOURCE!r}, scope)\n"
        "from cellfree_gym.jobs.fingerprint import fingerprint\n"
        "from cellfree_gym.jobs.payload import Payload\n"
        "print(fingerprint(Payload(scope['Mine']()).open()))"
    )
    environment = os.environ | {"PYTHONHASHSEED": "1"}
    printed = subprocess.check_output([sys.executable, "-c", program], env=environment, text=True)
    assert printed.strip() == digest_of(SOURCE)


@pytest.mark.parametrize(
    "change",
    [
        lambda net: net.table.update(gain=2),
        lambda net: net.table["offsets"].add_(1),
        lambda net: net.plain.mul_(1j),
        lambda net: net.counts.add_(1),
        lambda net: net[0].weight.data[0, 0].add_(1e-6),
        lambda net: setattr(net, "squash", torch.relu),
        lambda net: net.eval(),
    ],
)
def test_all_that_a_torch_module_holds_counts(change):
    net = torch.nn.Sequential(torch.nn.Linear(2, 2), torch.nn.Dropout())
    net.table, net.squash = {"gain": 1, "offsets": torch.zeros(2)}, torch.tanh
    net.plain, net.counts = torch.ones(2, dtype=torch.cfloat), torch.tensor([2**60])
    twin = copy.deepcopy(net)
    assert fingerprint(twin) == fingerprint(net)
    change(twin)
    assert fingerprint(twin) != fingerprint(net)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize(
    "seal",
    [lambda net: torch.jit.trace(net, torch.ones(2)), torch.nn.utils.parametrizations.weight_norm],
)
def test_the_weights_of_a_module_that_cannot_be_pickled_count(seal):
    net = seal(torch.nn.Linear(2, 2))
    before = fingerprint(net)
    assert fingerprint(net) == before
    net.bias.data.add_(1)
    assert fingerprint(net) != before


@pytest.mark.parametrize("name", ["helpers", "lab.helpers"])
def test_a_module_of_the_users_counts_and_travels(workspace, name):
    file = Path(name.replace(".", "/") + ".py")
    file.parent.mkdir(exist_ok=True)
    file.write_text("LEVEL = 1\ndef level():\n    return LEVEL")
    sys.path.append(str(workspace))
    namespace = {"__name__": "a_notebook"}
    try:
        exec(f"import {name}\nfunction = lambda: {name}.level()", namespace)
        before, payload = fingerprint(namespace["function"]), Payload(namespace["function"])
        importlib.import_module(name).LEVEL = 2
        assert fingerprint(namespace["function"]) != before
        if name == "helpers":
            assert copy.deepcopy(payload).open()() == 1
    finally:
        for module in ("helpers", "lab", "lab.helpers"):
            sys.modules.pop(module, None)


def test_a_path_counts_by_its_file(tmp_path):
    for name, text in {"a": "1", "b": "1", "c": "2"}.items():
        (tmp_path / name).write_text(text)
    assert fingerprint(tmp_path / "a") == fingerprint(tmp_path / "b") != fingerprint(tmp_path / "c")


def test_a_config_counts_by_its_values():
    spelt_out = Config(max_active=40, objective="_".join(["proportional", "fair"]))
    assert fingerprint(spelt_out) == fingerprint(Config()) != fingerprint(Config(max_active=41))


def test_generators_can_be_left_out():
    one, other = ([np.random.default_rng(seed)] for seed in (1, 2))
    assert fingerprint(one) != fingerprint(other)
    assert fingerprint(one, generators=False) == fingerprint(other, generators=False)


def test_a_web_of_shared_objects_is_digested_once_each():
    def web(leaf):
        nodes = [[leaf] for _ in range(40)]
        for node in nodes:
            node.extend(nodes)
        return nodes

    assert fingerprint(web(1)) == fingerprint(web(1)) != fingerprint(web(1.0))


def test_a_thing_whose_copy_cannot_be_pickled_again_travels():
    class Normaliser:
        def __getstate__(self):
            return {"mean": self.env + 1}

    thing = Normaliser()
    thing.env = 1
    forwarded = copy.deepcopy(copy.deepcopy(Payload(thing)))  # As through a scheduler.
    assert forwarded.open().mean == 2


def test_a_payload_gives_fresh_copies_or_says_why_not():
    payload = Payload([0])
    payload.open().append(1)
    assert (payload.open(), payload.problem) == ([0], None)
    thing = [threading.Lock()]
    payload = Payload(thing)
    assert payload.open() is thing
    assert "_thread.lock" in payload.problem
    assert payload.portable is None
