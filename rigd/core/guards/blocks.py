"""What the monitors share that work on many samples at a time."""

from collections.abc import Sequence
from zlib import crc32

from rigd.files.rig import Rig


def phase(rig: Rig) -> int:
    """An offset for its blocks, so that the rigs of a process do not all end theirs at once."""
    return crc32(rig.name.encode())


def block_means(values: Sequence[float], size: int) -> Sequence[float]:
    """Of each whole block of `size` values."""
    if size == 1:
        return values
    return [sum(block) / size for block in zip(*[iter(values)] * size, strict=False)]
