"""Where one block of a stream ends and the next begins."""

import numpy as np
from attrs import frozen

from geoloc_core import Array, Fixes


@frozen
class BlockOverlap:
    """An event is finished once all its arrivals are in, and all those of any that overlaps it.

    Its rows are then *settled*: the next block cannot use them again, but still sees their echoes.
    """

    crossing: float
    """No two arrivals of one event are further apart than this."""

    def cut(self, now: float) -> float:
        """With every arrival before `now` in hand, events that began before this are finished."""
        return now - 2 * self.crossing

    def context(self, cut: float) -> float:
        """The earliest arrival that the block after `cut` needs to see."""
        return cut - self.crossing

    def finished(self, fixes: Fixes, times: Array, previous: float, cut: float) -> Fixes:
        """The fixes that began before `cut`, but for scraps from before the `previous` one."""
        taken = fixes.assignment >= 0
        first, last = np.full(len(fixes), np.inf), np.full(len(fixes), -np.inf)
        np.minimum.at(first, fixes.assignment[taken], times[taken])
        np.maximum.at(last, fixes.assignment[taken], times[taken])
        return fixes.take((first < cut) & (last >= previous))
