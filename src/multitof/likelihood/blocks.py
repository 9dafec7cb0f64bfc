"""The counts of a large scan: many blocks, in memory or in a scratch file.

Each block is sorted, split and divided into subsets on its own. So the image is the same wherever the blocks are kept.
CuPy's arrays pickle through the host, so a GPU's blocks stream from the same scratch file.
"""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from multitof.likelihood.counts import Block
from multitof.projectors.joined import summed_em_backprojection
from multitof.support.arrays import Array, add_up
from multitof.support.shelf import Shelf, Shelved

# Each mapped block holds a file descriptor.
_MAPPED_BLOCKS = 64

Cut = Callable[[Block, int], Block]
"""A part of a block, which may depend on the block's number in the scan."""
Kept = Block | Shelved[Block]


@dataclass(frozen=True)
class Subset:
    first: int
    count: int

    def __call__(self, block: Block, number: int) -> Block:
        return block.subset(self.first, self.count)


@dataclass(frozen=True)
class Side:
    """Of a split. Each block draws from a stream of its own; a scan's only block may draw from a given one."""

    share: float
    seed: int | np.random.Generator
    is_held: bool

    def __call__(self, block: Block, number: int) -> Block:
        rng = np.random.default_rng([self.seed, number]) if isinstance(self.seed, int) else copy.deepcopy(self.seed)
        return block.side(block.draw(self.share, rng), is_held=self.is_held)


class CutByBlock:
    """Subsets and splits for `Counts` that have `cut`."""

    cut: Callable[[Cut], Self]

    def subsets(self, count: int) -> list[Self]:
        return [self.cut(Subset(first, count)) for first in range(count)]

    def split(self, share: float, rng: np.random.Generator) -> tuple[Self, Self]:
        seed = self._seed(share, rng)
        return self.cut(Side(share, seed, False)), self.cut(Side(share, seed, True))

    def _seed(self, share: float, rng: np.random.Generator) -> int | np.random.Generator:
        return int(rng.integers(2**63))


def keeping(is_spilled: bool) -> Callable[[Block], Kept]:
    """What it keeps shares one scratch file, which goes with the last of them."""
    if not is_spilled:
        return lambda block: block
    shelf = Shelf()
    return lambda block: shelf.put(replace(block, engine=block.engine.compacted()))


class Blocks(CutByBlock):
    """`Counts`. They are made when they are first used, since one side of a split often is not.

    `stretch` is where they lie among the scan's blocks. It may begin and end within one, which is then cut whole, and
    projected in part. A pass maps as many blocks of a scratch file together as fit in `spare_bytes`, or one.
    """

    def __init__(self, make: Callable[[], Sequence[Kept]], stretch: tuple[float, float], spare_bytes: float) -> None:
        self._make: Any = make
        self._stretch, self._spare_bytes = stretch, spare_bytes

    @cached_property
    def _kept(self) -> dict[int, Kept]:
        kept, self._make = self._make(), None
        return dict(enumerate(kept, math.floor(self._stretch[0])))

    def whole(self, number: int) -> Block:
        return kept if isinstance(kept := self._kept[number], Block) else kept.get()

    def cut(self, cut: Cut) -> "Blocks":  # type: ignore[override]
        def make() -> list[Kept]:
            keep = keeping(any(isinstance(kept, Shelved) for kept in self._kept.values()))
            return [keep(cut(self.whole(number), number)) for number in self._kept]

        return Blocks(make, self._stretch, self._spare_bytes)

    def _own(self, number: int) -> Block:
        block = self.whole(number)
        begin, end = (round(len(block.engine) * min(max(edge - number, 0), 1)) for edge in self._stretch)
        return block if end - begin == len(block.engine) else block.take(slice(begin, end))

    @cached_property
    def total(self) -> float:
        return sum(self._own(number).total for number in self._kept)

    def backprojection(self, image: Array) -> Array:
        return add_up(_backprojection(list(map(self._own, numbers)), image) for numbers in self._groups())

    def _groups(self) -> Iterator[list[int]]:
        group: list[int] = []
        mapped_bytes = 0
        for number, kept in self._kept.items():
            if isinstance(kept, Shelved):
                if group and (mapped_bytes + kept.size_bytes > self._spare_bytes or len(group) == _MAPPED_BLOCKS):
                    yield group
                    group, mapped_bytes = [], 0
                mapped_bytes += kept.size_bytes
            group.append(number)
        yield group

    def log_sum(self, image: Array, seen: Array) -> float:
        return sum(self._own(number).log_sum(image, seen) for number in self._kept)


def _backprojection(blocks: Sequence[Block], image: Array) -> Array:
    return summed_em_backprojection([(block.engine, block.numerators, block.additive) for block in blocks], image)
