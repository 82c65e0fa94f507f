"""Speed, memory and accuracy, each beside a baseline in the same run. See docs/results.md."""

import os

# Every comparison is on one core. This must be set before NumPy loads.
for _variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_variable] = "1"
