"""Counts on the workers of a Dask cluster. Only images and numbers travel.

Each worker has a `Share`, which reads and prepares its own blocks when it is first asked. Every question names the cuts
that lead to its counts, so a share that Dask makes again after a worker's death can answer it too.
"""

import copy
import itertools
import math
import weakref
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numba
import numpy as np

from multitof.likelihood.blocks import Blocks, Cut, CutByBlock
from multitof.likelihood.counts import Counts
from multitof.likelihood.storage import Job, Storage
from multitof.projectors.sensitivity import InShares
from multitof.support.arrays import add_up
from multitof.support.dask_client import own_worker, watched, worker_addresses
from multitof.support.memory import memory_cap

_IMAGES_PER_SUM = 4
_keys = itertools.count()


@dataclass(frozen=True)
class Question:
    """A `method` of some counts: those of one term, after `cuts` that each have a key. Only `alive` keys are kept."""

    term: int
    cuts: tuple[tuple[int, Cut], ...]
    alive: frozenset[int]
    method: Callable[..., Any]


@dataclass(eq=False)
class Share:
    storage: Storage
    jobs: Sequence[Job]
    stretch: tuple[float, float]
    block_bytes: float
    cap_bytes: float | None
    _cut: dict[int, Blocks] = field(default_factory=dict, init=False)

    def __reduce__(self) -> tuple:
        """A copy starts without the blocks."""
        return Share, (self.storage, self.jobs, self.stretch, self.block_bytes, self.cap_bytes)

    def answer(self, question: Question | None, *images: np.ndarray) -> Any:
        """No question asks for the jobs' numbers."""
        return self._thread.submit(self._answer, *own_worker(), question, images).result()

    @cached_property
    def _thread(self) -> ThreadPoolExecutor:
        """The projector keeps its buffers by thread, and Dask would take another for each task."""
        return ThreadPoolExecutor(1)

    @cached_property
    def _prepared(self) -> tuple[list[Blocks], np.ndarray]:
        return self.storage.blocks(self.jobs, self.stretch, self.block_bytes, False)

    def _answer(self, threads: int, limit_bytes: float | None, question: Question | None, images: Sequence) -> Any:
        numba.set_num_threads(threads)
        # Dask pauses a worker at four fifths of its limit.
        with memory_cap(min(filter(None, [self.cap_bytes, limit_bytes and 0.7 * limit_bytes]), default=None)):
            terms, tally = self._prepared
        if question is None:
            return tally
        counts = terms[question.term]
        for key, cut in question.cuts:
            counts = self._cut.setdefault(key, counts.cut(cut))
        self._cut = {key: blocks for key, blocks in self._cut.items() if key in question.alive}
        return question.method(counts, *images)


class _Shares:
    """The client's end."""

    def __init__(self, client: Any, shares: Sequence[Share]) -> None:
        self._client, self._shares = client, shares
        self._homes: list[Any] = [None] * len(shares)
        self.alive: weakref.WeakValueDictionary[int, RemoteCounts] = weakref.WeakValueDictionary()

    def sum(self, question: Question | None, *images: np.ndarray, first_only: bool = False) -> Any:
        addresses, submit = self._settle(), partial(self._client.submit, pure=False, allow_other_workers=True)
        sent = [submit(_itself, image, workers=addresses[:1]) for image in images]
        places = list(zip(self._homes, addresses, strict=True))[: 1 if first_only else None]
        return _sum_of(self._client, [submit(Share.answer, home, question, *sent, workers=[at]) for home, at in places])

    def _settle(self) -> list[str]:
        """The worker of each share. One stays where it is, unless that worker has gone or has more than its part."""
        load = Counter(dict.fromkeys(worker_addresses(self._client), 0))
        holders = watched(self._client, self._client.who_has, list(filter(None, self._homes)))
        most = math.ceil(len(self._shares) / len(load))
        addresses = [""] * len(self._shares)
        for index, home in enumerate(self._homes):
            own = list(holders.get(home.key, ())) if home else []
            if len(own) == 1 and load.get(own[0], most) < most:
                addresses[index] = own[0]
                load[own[0]] += 1
        for index in (index for index, address in enumerate(addresses) if not address):
            addresses[index] = idlest = min(load, key=load.__getitem__)
            load[idlest] += 1
            self._homes[index] = self._client.submit(
                copy.copy, self._shares[index], pure=False, workers=[idlest], allow_other_workers=True
            )
        return addresses


class RemoteCounts(CutByBlock):
    """`Counts` in shares."""

    def __init__(self, shares: _Shares, term: int, is_one_block: bool, parent: "RemoteCounts | None" = None) -> None:
        self._shares, self._term, self._is_one_block = shares, term, is_one_block
        # The workers keep the parent's blocks until they have cut these from them.
        self._parent = parent
        self._cuts: tuple[tuple[int, Cut], ...] = ()

    def cut(self, cut: Cut) -> "RemoteCounts":  # type: ignore[override]
        part = self._shares.alive[key := next(_keys)] = RemoteCounts(self._shares, self._term, self._is_one_block, self)
        part._cuts = (*self._cuts, (key, cut))
        return part

    def _seed(self, share: float, rng: np.random.Generator) -> int | np.random.Generator:
        """A single block draws from `rng` itself, as it does without a cluster."""
        if not self._is_one_block:
            return super()._seed(share, rng)
        seed = copy.deepcopy(rng)
        rng.bit_generator.state = self._shares.sum(self._question(partial(_state_after, share, seed)), first_only=True)
        return seed

    def _question(self, method: Callable[..., Any]) -> Question:
        return Question(self._term, self._cuts, frozenset(self._shares.alive), method)

    def _ask(self, method: Callable[..., Any], *images: np.ndarray) -> Any:
        answer, self._parent = self._shares.sum(self._question(method), *images), None
        return answer

    @cached_property
    def total(self) -> float:
        return self._ask(_total)

    def backprojection(self, image: np.ndarray) -> np.ndarray:
        return np.require(self._ask(Blocks.backprojection, image), requirements="W")

    def log_sum(self, image: np.ndarray, seen: np.ndarray) -> float:
        return self._ask(Blocks.log_sum, image, seen)


@dataclass(frozen=True, kw_only=True)
class ClusterStorage(Storage):
    """Each worker has a `Storage` of its own, within `cap_bytes` and its own limit."""

    client: Any
    cap_bytes: float | None

    def counts(self, jobs: Sequence[Job], block_bytes: float, progress: bool) -> tuple[Sequence[Counts], np.ndarray]:
        count, own = len(worker_addresses(self.client)), Storage(self.reserved_bytes)
        stretches = itertools.pairwise(len(jobs) * share / count for share in range(count + 1))
        like = Share(own, (), (0, 0), block_bytes, self.cap_bytes)
        parts = [replace(like, jobs=jobs[math.floor(s[0]) : math.ceil(s[1])], stretch=s) for s in stretches]
        tally = (shares := _Shares(self.client, parts)).sum(None)
        return [RemoteCounts(shares, term, len(jobs) == 1) for term in range(len(tally))], tally

    def add_shares(self, work: InShares) -> np.ndarray:
        addresses, submit = worker_addresses(self.client), partial(self.client.submit, pure=False)
        return _sum_of(self.client, [
            submit(_on_own_threads, work, share, len(addresses), workers=[address], allow_other_workers=True)
            for share, address in enumerate(addresses)
        ])  # fmt: skip


def _sum_of(client: Any, futures: list[Any]) -> Any:
    """Many images are added on the workers, a few at a time."""
    while len(futures) > _IMAGES_PER_SUM:
        groups = (futures[first : first + _IMAGES_PER_SUM] for first in range(0, len(futures), _IMAGES_PER_SUM))
        futures = [client.submit(add_up, group, pure=False) for group in groups]
    return add_up(watched(client, client.gather, futures))


def _itself(image: np.ndarray) -> np.ndarray:
    return image


def _total(blocks: Blocks) -> float:
    return blocks.total


def _state_after(share: float, seed: np.random.Generator, blocks: Blocks) -> Any:
    blocks.whole(0).draw(share, rng := copy.deepcopy(seed))
    return rng.bit_generator.state


def _on_own_threads(work: InShares, share: int, shares: int) -> np.ndarray:
    numba.set_num_threads(own_worker()[0])
    return work(share, shares)
