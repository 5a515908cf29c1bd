"""How long a job's tiles wait for others to share their commit.

On a slow link, a commit for each tile would write more pages of indexes than of tiles. The wait
is short while tiles have only just begun to come, and it ends when they stop.
"""

import math

SHORTEST_S = 0.1
LONGEST_S = 5.0
SHARE_OF_RUN = 0.25  # of the time for which tiles have been coming
GAPS_TO_STOP = 3  # they have stopped after this many of the usual gaps between them
GAPS_AVERAGED = 16


class Linger:
    def __init__(self) -> None:
        self._run_began = self._last_tile = -math.inf
        self._gap_s = 0.0

    def note_tile(self, now: float) -> None:
        gap_s, self._last_tile = now - self._last_tile, now
        if gap_s > LONGEST_S:
            self._run_began, self._gap_s = now, 0
        else:
            self._gap_s += (gap_s - self._gap_s) / GAPS_AVERAGED

    def ends_at(self, began: float) -> float:
        """When to write a batch that has waited since `began`. Each new tile may put that off."""
        longest_s = min((began - self._run_began) * SHARE_OF_RUN, LONGEST_S)
        stopped_at = self._last_tile + max(GAPS_TO_STOP * self._gap_s, SHORTEST_S)
        return max(began + SHORTEST_S, min(began + longest_s, stopped_at))
