"""The benchmark's arithmetic and its command. Nothing here asserts a speed."""

import sys

import pytest

from cellfree_gym.bench import Timing, peak_memory_mib, time_in_turn
from cellfree_gym.cli import main


def test_the_speed_up_is_the_median_of_the_ratios_within_rounds():
    slow, fast = (
        Timing("", "slow", None, seconds=[10, 40, 90]),
        Timing("", "fast", None, seconds=[5, 1, 9]),
    )
    assert fast.speed_up(slow) == 10


def test_cases_are_timed_in_turn():
    calls = []
    cases = [Timing("", name, lambda _, name=name: calls.append(name) or 1.0) for name in "ab"]
    time_in_turn(cases, 3, 1e-12, lambda: calls.append("|"))
    assert "".join(calls).endswith("ab|ab|ab|")
    assert cases[0].seconds == [1.0] * 3


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_memory_is_read_after_each_number_of_slots():
    first, second = peak_memory_mib({"warmup_slots": 0}, [1, 3])
    assert 0 < first <= second


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_the_command_prints_every_row(capsys):
    assert main(["bench", "--quick"]) == 0
    printed = capsys.readouterr().out
    for row in (
        "cores",
        "NumPy reference",
        "reset",
        "native step",
        "AsyncVectorEnv",
        "pfs",
        "step, Mobile",
        "per network",
        "64 antennas",
        "200 UEs",
    ):
        assert row in printed


def test_one_stall_does_not_shorten_a_cases_slices(monkeypatch):
    clock, counts = [0.0], []

    def timer(count):
        counts.append(count)
        clock[0] += count + 1000 * (len(counts) == 3)

    monkeypatch.setattr("cellfree_gym.bench.perf_counter", lambda: clock[0])
    time_in_turn([Timing("", "", timer)], 1, 200, lambda: None)
    assert counts[-1] == 200
