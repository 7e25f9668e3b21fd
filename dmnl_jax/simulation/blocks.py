"""How a segment's rounds are cut into loops of known length.

An accelerator runs such a loop without waiting for the host, and draws a block's contexts together.
What does not fill a block is run a round at a time, so that no round is wasted.
"""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

_LONGEST_REPEATED = 32  # rounds
_COST_OF_SINGLES = 2  # They need a second copy of the round, and so twice the compiling.


@dataclasses.dataclass(frozen=True)
class FixedLoop:
    """The loop over one segment.

    Attributes:
        block: the rounds whose contexts are drawn together.
        blocks: how many of those there are.
        singles: the most rounds that follow them, each run only if the segment has room.
        is_repeated: whether a segment may have any length. The blocks are then run as often as
            they fit, which may be never.
    """

    block: int
    blocks: int = 1
    singles: int = 0
    is_repeated: bool = False

    @property
    def rounds(self) -> int:
        """Those of all the blocks."""
        return self.block * self.blocks

    @classmethod
    def singly(cls, ends: NDArray[Any]) -> "FixedLoop":
        """With no blocks at all."""
        return cls(1, 0, int(np.diff(ends, prepend=0).max()))

    @classmethod
    def between(cls, ends: NDArray[Any], longest_block: int) -> "FixedLoop":
        """For segments whose `ends` are known as the program is traced."""
        gaps = np.diff(ends, prepend=0)
        shortest, longest = int(gaps.min()), int(gaps.max())
        block = min(range(1, longest_block + 1), key=lambda rounds: _cost(gaps, rounds, rounds))
        if block == 1 and shortest < longest:  # One copy of the round then serves for all.
            return cls.singly(ends)
        blocks = shortest // block
        return cls(block, blocks, longest - block * blocks)

    @classmethod
    def repeated(cls, ends: NDArray[Any], longest_block: int, played: int = 0) -> "FixedLoop":
        """For a program that is given a few of `ends` at a time, and has `played` some rounds."""
        gaps = np.diff(ends, prepend=0)

        def block_for(rounds: int) -> int:
            return max(block for block in range(1, longest_block + 1) if rounds % block == 0)

        lengths = range(1, _LONGEST_REPEATED + 1)
        rounds = min(lengths, key=lambda rounds: _cost(gaps, rounds, block_for(rounds)))
        # A checkpoint from another kind of device may stand at any round.
        last_end = ends[ends <= played].max(initial=0)
        has_singles = (gaps % rounds).any() or (played - last_end) % rounds
        block = block_for(rounds)
        return cls(block, rounds // block, rounds - 1 if has_singles else 0, is_repeated=True)


def _cost(gaps: NDArray[Any], rounds: int, block: int) -> int:
    """How often the host is waited for or contexts are drawn, with loops of so many `rounds`."""
    loops, singles = (int(part.sum()) for part in np.divmod(gaps, rounds))
    cost = loops * (1 + rounds // block) + 2 * singles
    return cost * _COST_OF_SINGLES if singles else cost
