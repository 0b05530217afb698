"""One sweep over several machines: ``python distributed.py HOST:PORT COUNT RANK``.

Start COUNT copies, with ranks from 0. HOST is the machine of rank 0, which writes the result.
"""

import sys

import jax
import numpy as np

from sensitivity import sweep
from spotinv_jax import PAPER_EXAMPLE

address, count, rank = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
jax.distributed.initialize(address, count, rank, coordinator_bind_address=address)

result = sweep(PAPER_EXAMPLE, "paper", y_bar=np.linspace(1, 12, 20_000))
print(f"Rank {rank} of {jax.process_count()}: {result}")
if rank == 0:
    result.to_pandas().to_parquet("sweep.parquet")
