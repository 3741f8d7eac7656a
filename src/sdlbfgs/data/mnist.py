"""Loads MNIST (LeCun, Cortes and Burges), with one image a row and the pixels divided by 255."""

import gzip
import hashlib
import zlib
from functools import partial
from pathlib import Path

import numpy as np

from sdlbfgs.data.dataset import Dataset, Examples
from sdlbfgs.data.download import fetch
from sdlbfgs.data.files.preprocessing import Preprocessing
from sdlbfgs.data.readers.idx import parse_idx
from sdlbfgs.errors import UserError

# The checksums are of the unpacked bytes, so that any packing of the official files passes.
MD5 = {
    "train-images-idx3-ubyte": "6bbc9ace898e44ae57da46a324031adb",
    "train-labels-idx1-ubyte": "a25bea736e30d166cdddb491f175f624",
    "t10k-images-idx3-ubyte": "2646ac647ad5339dbf082846283269ea",
    "t10k-labels-idx1-ubyte": "27ae3e4e09519cfbb04c329615203637",
}
LARGEST_FILE = 47_040_016


def load(data_dir: Path, dtype: np.dtype, url: str) -> Dataset:
    """Returns MNIST with its own split. Files that are missing are downloaded from below `url`."""

    def array(name: str) -> np.ndarray:
        unpacked = data_dir / "mnist" / name
        file = unpacked if unpacked.exists() else unpacked.with_suffix(".gz")
        return fetch(file, f"{url.rstrip('/')}/{name}.gz", partial(_read, md5=MD5[name]))

    def examples(part: str) -> Examples:
        images = array(f"{part}-images-idx3-ubyte")
        labels = array(f"{part}-labels-idx1-ubyte")
        return Examples(np.divide(images.reshape(len(images), -1), 255, dtype=dtype), labels.astype(np.int64))

    preprocessing = Preprocessing([784], scale=np.array(255.0))
    return Dataset("MNIST", examples("train"), examples("t10k"), list("0123456789"), preprocessing)


def _read(file: Path, md5: str) -> np.ndarray:
    try:
        with gzip.open(file) if file.suffix == ".gz" else file.open("rb") as stream:
            contents = stream.read(LARGEST_FILE + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise UserError(f"{file} is damaged.") from error
    if hashlib.md5(contents, usedforsecurity=False).hexdigest() != md5:
        raise UserError(f"{file} does not have MNIST's checksum.")
    return parse_idx(contents, file)
