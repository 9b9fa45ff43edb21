"""Settings of the test processes. None changes a result."""

import gc
import os
import signal

# The tests run in several processes, whose BLAS threads would compete. NumPy is not yet loaded.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
# Numba and PyTensor make millions of objects, and the collector would look through them often.
gc.set_threshold(50_000)
# A background job ignores Ctrl-C, and so would every process that a test starts.
signal.signal(signal.SIGINT, signal.default_int_handler)
