"""Time a warm sweep in a process of its own: ``one_sweep.py MODEL POINTS CORES SECONDS``.

It needs Linux. The MODEL "general" is `optimal` on an item with a lead time and lumps. It prints
the median time of so many SECONDS' worth of runs, then the peak memory before and after, in MiB.
"""

import os
import re
import sys
import time
from pathlib import Path


def peak_memory() -> float:
    """Return the most that this process has held so far, in MiB."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def main(model: str, points: int, cores: int, seconds: float) -> None:
    """Keep to `cores` before JAX starts its threads, then sweep."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    import numpy as np

    from sensitivity import sweep
    from spotinv_jax import PAPER_EXAMPLE

    item = PAPER_EXAMPLE
    if model == "general":
        item, model = item.replace(lead_time=1.0, demand_sd=0.05), "optimal"
    sweep(item, model, mu=[0.01])
    before, times = peak_memory(), []
    axes = {"mu": np.linspace(0.005, 0.02, points // 100), "y_bar": np.linspace(2, 4, 100)}
    while sum(times) < seconds:
        start = time.perf_counter()
        if not sweep(item, model, **axes).ok.all():
            sys.exit("Some points were not solved.")
        times.append(time.perf_counter() - start)
    print(np.median(times), before, peak_memory())


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]), float(sys.argv[4]))
