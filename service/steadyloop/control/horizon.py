"""How far NMPC looks ahead, and at which steps the inputs may move."""

from bisect import bisect_right
from dataclasses import dataclass


@dataclass(frozen=True)
class Horizon:
    """`moves` moves, `interval` samples apart and the last one held, over `steps` samples.

    For uneven blocks, `starts` lists each move's step, from 0. `terminal` adds a terminal cost.
    """

    steps: int
    moves: int
    interval: int = 1
    first_costed: int = 1
    starts: tuple[int, ...] = ()
    terminal: bool = False

    @property
    def move_of_step(self) -> list[int]:
        if self.starts:
            return [bisect_right(self.starts, k) - 1 for k in range(self.steps)]
        return [min(k // self.interval, self.moves - 1) for k in range(self.steps)]
