import subprocess
import sys

# In a process of its own, since HDF5 can crash when one of its writes is interrupted.
SCRIPT = """
import signal, sys, time
import numpy as np
from multitof.io.hdf5 import creating, put

def interrupt_the_first_write(frame, event, _):
    if event == "call" and frame.f_code.co_qualname == "_ForgivingFile.write":
        sys.setprofile(None)
        signal.raise_signal(signal.SIGINT)

signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    with creating("out.h5", "any", 1) as file:
        sys.setprofile(interrupt_the_first_write)
        put(file, "values", np.arange(10_000))
        for _ in range(500):
            time.sleep(0.01)
except KeyboardInterrupt:
    print("interrupted", signal.getsignal(signal.SIGINT) is signal.default_int_handler)
"""


def test_ctrl_c_within_a_write_of_hdf5_ends_the_run_tidily(tmp_path):
    done = subprocess.run([sys.executable, "-c", SCRIPT], cwd=tmp_path, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stdout, done.stderr) == (0, "interrupted True\n", "")
    assert not list(tmp_path.iterdir())
