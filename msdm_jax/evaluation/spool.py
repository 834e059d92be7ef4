"""Audio that waits in a temporary file, so that memory does not grow with a track's length."""

import tempfile
import weakref
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
from jaxtyping import Float

Signal = Float[np.ndarray, " time"]
Block = Float[np.ndarray, "*channel time"]

BLOCK = 1 << 18  # samples that are in memory at a time
_SAMPLE_BYTES = 4


class Spool:
    """One signal in float32, of which any passage can be read. A short one stays in memory.

    Channels are interleaved, so a stereo signal is scored as one at twice the rate.
    """

    def __init__(self, blocks: Iterable[Block] = ()) -> None:
        self.length = 0
        self._file = tempfile.SpooledTemporaryFile(4 * BLOCK * _SAMPLE_BYTES)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        for block in blocks:
            self.append(block)

    def append(self, block: Block) -> None:
        """Adds samples of [time] or [channel, time] at the end."""
        self._file.seek(self.length * _SAMPLE_BYTES)
        self._file.write(np.asarray(block, np.float32).T.tobytes())
        self.length += block.size

    def read(self, start: int, stop: int) -> Signal:
        """Returns a passage. Before the signal's start and after its end, that is silence."""
        passage = np.zeros(stop - start, np.float32)
        first = max(start, 0)
        last = min(stop, self.length)
        if first < last:
            self._file.seek(first * _SAMPLE_BYTES)
            stored = self._file.read((last - first) * _SAMPLE_BYTES)
            passage[first - start : last - start] = np.frombuffer(stored, np.float32)
        return passage


Stems = Mapping[str, Spool]


def spans(length: int) -> Iterator[tuple[int, int]]:
    """Yields the start and the stop of each block of a signal that is this long."""
    for start in range(0, length, BLOCK):
        yield start, min(start + BLOCK, length)
