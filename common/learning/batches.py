"""The batches of one round at one device."""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from ..algorithms.turns import Batch
from ..arrays import Array
from ..settings.fields import value_at
from ..settings.learning import Train
from .data.dataset import Samples


class Batches:
    """τ random batches, or whole passes over the shard.

    It works like a `DataLoader`: it has a length, and a second loop gives the same batches again.
    `next` works too, and uses up one batch.
    """

    def __init__(
        self,
        data: Samples,
        shard: Array,
        settings: Train,
        steps: int,
        round: int,
        rng: np.random.Generator,
        repeats_single: Callable[[], bool],
    ) -> None:
        self._repeats_single = repeats_single
        self._data, self._shard, self._settings, self._rng = data, shard, settings, rng
        self._epochs = settings.local_epochs and value_at(settings.local_epochs, round)
        self._steps = (
            self._epochs * -(-len(shard) // settings.batch_size) if self._epochs else steps
        )
        self._start, self._used = rng.bit_generator.state, 0
        self._rest: Iterator[Batch] | None = None

    def __len__(self) -> int:
        return self._steps - self._used

    def __iter__(self) -> Iterator[Batch]:
        # The first loop takes the generator itself, because a copy costs as much as a small step.
        rng, self._rng = self._rng, None  # type: ignore[assignment]
        if rng is None:
            rng = np.random.Generator(np.random.SFC64(0))
            rng.bit_generator.state = self._start
        for rows in islice(self._rows(rng), self._used, None):
            twice = len(rows) == 1 < self._settings.batch_size and self._repeats_single()
            yield self._data.batch(rows.repeat(2) if twice else rows, self._settings.device)

    def __next__(self) -> Batch:
        self._rest = self._rest or iter(self)
        batch = next(self._rest)
        self._used += 1
        return batch

    def _rows(self, rng: np.random.Generator) -> Iterator[Array]:
        shard, size = self._shard, self._settings.batch_size
        for _ in range(self._epochs or self._steps):
            if self._epochs:
                yield from np.split(rng.permutation(shard), range(size, len(shard), size))
            else:
                yield shard[rng.choice(len(shard), min(size, len(shard)), replace=False)]
