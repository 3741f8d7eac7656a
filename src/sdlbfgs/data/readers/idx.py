"""Reads IDX, the format of MNIST: a type code, the dimensions, then big-endian numbers."""

import math
import struct
from pathlib import Path

import numpy as np

from sdlbfgs.errors import UserError

TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}


def is_idx(head: bytes) -> bool:
    """Tells whether these first bytes are those of an IDX file."""
    return len(head) >= 4 and head[:2] == b"\0\0" and head[2] in TYPES and head[3] > 0


def parse_idx(contents: bytes, file: Path) -> np.ndarray:
    """Returns the array in these bytes. `file` is for messages."""
    if not is_idx(contents) or len(contents) < 4 + 4 * contents[3]:
        raise UserError(f"{file} does not start as an IDX file does. Check the path, or copy the file again.")
    dtype = np.dtype(TYPES[contents[2]])
    dimensions = contents[3]
    start = 4 + 4 * dimensions
    shape = struct.unpack(f">{dimensions}I", contents[4:start])
    expected = start + math.prod(shape) * dtype.itemsize
    if len(contents) != expected:
        raise UserError(f"{file} holds {len(contents):,} bytes, but its header promises {expected:,}. Copy it again.")
    return np.frombuffer(contents, dtype, offset=start).reshape(shape)
