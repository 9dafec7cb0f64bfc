import signal
import time
import weakref

import pytest

from multitof.support.signals import signals_kept_out_of


def test_ctrl_c_is_not_lost_in_a_weak_references_callback():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), signals_kept_out_of():
            weakref.finalize(set(), signal.raise_signal, signal.SIGINT)
            for _ in range(500):
                time.sleep(0.01)
    finally:
        signal.signal(signal.SIGINT, before)
