"""Linux's limit on the memory maps of a process, which compiled programs can use up.

XLA maps a few thousand regions for a plan, and the usual limit is 65,530. Past it, the compiler
crashes the process. A researcher who edits and solves a part fifteen times would get there.
"""

from pathlib import Path

# Programs are released once this share of the free maps has been taken.
_MOST_USED = 2 / 3


def in_use() -> int:
    """Return how many maps this process has, or 0 on a system that does not say."""
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return 0


def limit() -> float:
    """Return how many maps a process may have."""
    try:
        return int(Path("/proc/sys/vm/max_map_count").read_text())
    except (OSError, ValueError):
        return float("inf")


def running_out(kept: int) -> bool:
    """Say whether few maps are left, given that so many are `kept` whatever is released."""
    return in_use() - kept > _MOST_USED * (limit() - kept)
