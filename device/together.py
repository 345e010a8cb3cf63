"""Let the devices of one process work through their deliveries side by side."""

from collections import deque
from collections.abc import Iterable, Iterator
from typing import TypeVar

from ..common.protocol.messages import Message

K = TypeVar("K")


def side_by_side(
    work: Iterable[tuple[K, Iterator[Message | None]]],
) -> Iterator[tuple[K, Message | None]]:
    """Take one step of each device's `Device.steps` in turn, and yield what each step gives.

    So all devices receive before the first one trains. The same code then runs many times in a
    row, which suits the processor's caches.
    """
    unfinished = deque(work)
    while unfinished:
        key, steps = unfinished.popleft()
        for answer in steps:
            unfinished.append((key, steps))
            yield key, answer
            break
