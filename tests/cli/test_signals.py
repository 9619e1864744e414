"""Signals as requests to stop."""

import signal

import pytest

from dolfin_relax.cli.signals import stop_requests


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1, signal.SIGINT])
def test_a_signal_rescues_the_state_at_once_and_asks_to_stop(number):
    rescues, before = [], signal.signal(number, signal.SIG_IGN)
    with stop_requests(lambda: rescues.append(number)) as must_stop:
        assert not must_stop()
        signal.raise_signal(number)
        assert (must_stop(), rescues) == (True, [number])
    assert signal.signal(number, before or signal.SIG_DFL) == signal.SIG_IGN
