"""What a report rests on: its day, the files that were read, and what is in doubt."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sensitivity.files.reading import Reading


class About(NamedTuple):
    """The one day of a report, with its doubts and its readings."""

    day: np.datetime64
    doubts: Sequence[str]
    readings: Sequence[Reading]
