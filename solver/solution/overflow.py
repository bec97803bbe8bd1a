"""Metadata that is too large for a safetensors header, such as a problem with large tables."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Arrays = dict[str, NDArray[Any]]

# The library refuses a header of 100 MB, and writing text into one escapes its quotes.
MAX_METADATA_BYTES = 80_000_000
PREFIX = "metadata."
# The first version of the format that has such tensors.
VERSION = 3


def moved_to_tensors(arrays: Arrays, metadata: dict[str, str]) -> tuple[Arrays, dict[str, str]]:
    """Turn the longest texts into tensors of their UTF-8, until the others fit."""
    arrays, metadata = dict(arrays), dict(metadata)
    sizes = {key: len(text.encode()) + text.count('"') for key, text in metadata.items()}
    while sum(sizes.values()) > MAX_METADATA_BYTES:
        longest = max(sizes, key=sizes.__getitem__)
        del sizes[longest]
        arrays[PREFIX + longest] = np.frombuffer(metadata.pop(longest).encode(), np.uint8)
        metadata["format_version"] = str(max(VERSION, int(metadata["format_version"])))
    return arrays, metadata


def moved_back(arrays: Arrays, metadata: dict[str, str]) -> tuple[Arrays, dict[str, str]]:
    """Undo `moved_to_tensors`."""
    moved = {key: array for key, array in arrays.items() if key.startswith(PREFIX)}
    texts = {key.removeprefix(PREFIX): array.tobytes().decode() for key, array in moved.items()}
    return {key: array for key, array in arrays.items() if key not in moved}, metadata | texts
