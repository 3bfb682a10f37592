import threading

import pytest

from jbeams.inference import _workers


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(_workers, "_usable_cores", lambda: 2)


def test_tasks_run_at_once_and_keep_their_order():
    meeting = threading.Barrier(2, timeout=60)

    def meet(item):
        meeting.wait()
        return item**2

    assert _workers.in_parallel(meet, range(4)) == [0, 1, 4, 9]


def test_a_failure_stops_the_other_tasks_and_is_the_one_raised():
    finished = []

    def task(fails):
        if fails:
            raise ZeroDivisionError
        for _ in range(6000):
            threading.Event().wait(0.01)
            _workers.stop_if_cancelled()
        finished.append(fails)

    with pytest.raises(ZeroDivisionError):
        _workers.in_parallel(task, [False, True])
    assert finished == []
