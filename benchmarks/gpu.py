"""Each kind of item on each device that JAX sees: its speed, its memory, and whether they agree.

Each device gets a process of its own, which compiles the kinds side by side and then times them in
turn. The devices take turns too, so that a CPU is timed with all its cores free.
"""

import functools
import os
import pickle
import resource
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from problems import near_the_example, random_general_items, random_items
from timing import SCRATCH, python, run_parts, seconds, sized

from sensitivity import Gradients, Sweep, batch, gradients
from spotinv_jax import Calendar, Params
from spotinv_jax.fields import OUTPUTS

# A batch grows until it takes this long, or has this many points.
BATCH_SECONDS = sized(3.0, 0.0)
MOST_POINTS = 2**22
COMPARED = sized(12, 2)


class Kind(NamedTuple):
    """Some `items`, and their `model`."""

    items: Params
    model: str | Calendar

    def rows(self, count: int) -> Params:
        """Return so many of the items, going round again if there are too few."""
        return jax.tree.map(lambda field: np.resize(field, count), self.items)

    def solved(self, row: int) -> Gradients:
        """Return the gradients of one item."""
        item = jax.tree.map(lambda field: float(field[row]), self.rows(row + 1))
        return gradients(item, model=self.model)


def kinds() -> dict[str, Kind]:
    """Return the five kinds, each with a compiled program of its own."""
    general = random_general_items(1000)
    weekly = Calendar(1 / 52, 52)
    with_store = general.replace(capacity=np.minimum(general.capacity, general.demand_rate / 2))
    trucks = with_store.replace(truck_size=with_store.capacity / 4, truck_cost=general.fixed_cost)
    every = {
        "paper": Kind(near_the_example(1000), "paper"),
        "basic": Kind(random_items(1000), "optimal"),
        "general": Kind(general, "optimal"),
        "plan": Kind(with_store, weekly),
        "plan with trucks": Kind(trucks, weekly),
    }
    return sized(every, {"paper": every["paper"]})


def a_point(kind: Kind) -> tuple[float, int]:
    """Return the seconds for a point with gradients in a large batch, and the batch's size."""
    count = 8
    while True:
        taken = seconds(functools.partial(batch, kind.rows(count), kind.model, progress=False))
        if taken > BATCH_SECONDS or count >= MOST_POINTS:
            return taken / count, count
        count = min(int(count * np.clip(1.5 * BATCH_SECONDS / taken, 2, 100)), MOST_POINTS)


def measure(file: Path) -> None:
    """Measure every kind on this process's device, and store the figures in `file`."""

    def first_call(kind: Kind) -> float:
        taken = seconds(lambda: kind.solved(0))
        batch(kind.rows(9), kind.model, progress=False)  # compiles the programs for blocks
        return taken

    every = kinds()
    with ThreadPoolExecutor(len(every)) as pool:
        first = dict(zip(every, pool.map(first_call, every.values()), strict=True))
    figures = {}
    for name, kind in every.items():
        warm = np.median([seconds(functools.partial(kind.solved, 0)) for _ in range(5)])
        alone = [kind.solved(row) for row in range(COMPARED)]
        together = batch(kind.rows(COMPARED), kind.model, progress=False)
        figures[name] = first[name], warm, *a_point(kind), alone, together
    device = jax.devices()[0]
    on_host = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    peak = (device.memory_stats() or {}).get("peak_bytes_in_use", on_host)
    file.write_bytes(pickle.dumps((device.device_kind, peak, figures)))


def largest_gap(reference: list[Gradients], alone: list[Gradients], together: Sweep) -> float:
    """Return the largest gap from the `reference`, over its stated error, or infinity by status."""
    gaps = [0.0]
    for row, (theirs, ours) in enumerate(zip(reference, alone, strict=True)):
        if not theirs.solution.status == ours.solution.status == together.status[row]:
            return np.inf
        for output in OUTPUTS:
            values = getattr(ours.solution, output), getattr(together, output)[row]
            error = theirs.error[output]
            gaps += [abs(x - getattr(theirs.solution, output)) / error["value"] for x in values]
            for name, slope in theirs.jacobian[output].items():
                slopes = ours.jacobian[output][name], together.jacobian[output][name][row]
                gaps += [abs(x - slope) / error[name] for x in slopes if x != slope]
    return float(np.nanmax(gaps))


def devices() -> None:
    """First calls side by side, a warm `gradients`, a point in a batch, and the gap to the CPU."""
    platforms = ["cpu"] if jax.default_backend() == "cpu" else ["cpu", "cuda"]
    on_cpu: dict = {}
    for platform in platforms:
        file = Path(SCRATCH.name) / platform
        python(__file__, "--measure", file, JAX_PLATFORMS=platform)
        name, peak, figures = pickle.loads(file.read_bytes())
        on_cpu = on_cpu or figures
        print(f"  {name}: at most {peak / 2**30:.2f} GiB")
        for kind, (first, warm, point, count, *solved) in figures.items():
            _, _, cpu_point, _, reference, _ = on_cpu[kind]
            print(
                f"  {kind:18}first {first:5.1f} s   warm {1e3 * warm:7.1f} ms   a point of "
                f"{count:>9,}: {1e6 * point:9.2f} us, {cpu_point / point:5.1f} times the CPU   "
                f"gap {largest_gap(reference, *solved):.1e}",
                flush=True,
            )


if __name__ == "__main__":
    # Otherwise this process would keep most of a GPU's memory from the one that it starts.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    if sys.argv[1:2] == ["--measure"]:
        measure(Path(sys.argv[2]))
    else:
        run_parts(devices)
