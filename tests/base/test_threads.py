import gc
import threading

import gymnasium as gym
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cellfree_gym.base.threads import Threads, split


@given(st.integers(0, 50), st.integers(1, 9))
def test_the_parts_hold_each_item_once(items, count):
    parts = split(items, count)
    assert [item for part in parts for item in part] == list(range(items))
    assert len(parts) == max(1, min(count, items))
    assert max(map(len, parts)) - min(map(len, parts)) <= 1


@pytest.mark.parametrize("failing", [0, 1, 2])
def test_an_error_in_any_part_reaches_the_caller_after_the_others_have_ended(failing):
    threads, done = Threads(3), []

    def work(part):
        if part.start == failing:
            raise KeyError(part.start)
        done.append(part.start)

    with pytest.raises(KeyError, match=str(failing)):
        threads.share(work, 3)
    assert {failing, *done} == {0, 1, 2}
    threads.share(lambda part: done.append(threading.get_ident()), 3)
    assert len(set(done[2:])) == 3


def test_invitations_to_a_busy_thread_do_not_pile_up():
    threads, started, free, calls = Threads(2), threading.Event(), threading.Event(), []
    threads.invite(lambda number: (started.set(), free.wait()))
    started.wait()
    for _ in range(5):
        threads.invite(calls.append)
    free.set()
    threads.share(lambda part: None, 2)
    assert calls == [1]


@pytest.mark.parametrize("close", [True, False])
def test_the_threads_end_with_their_env(close):
    before = set(threading.enumerate())
    envs = gym.make_vec("CellFreeUL-v0", 3, num_threads=3, num_ues=4, warmup_slots=0)
    envs.reset(seed=0)
    started = set(threading.enumerate()) - before
    assert len(started) == 2
    if close:
        envs.close()
    else:
        del envs
    for thread in started:
        for _ in range(100):
            if thread.is_alive():
                gc.collect()
                thread.join(0.1)
        assert not thread.is_alive()
