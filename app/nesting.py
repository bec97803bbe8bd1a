"""Following JSON piece by piece: where its strings are, and how deep it goes."""

import codecs
import json

import numpy as np

from solver.errors import Fault, InvalidInputError

BLOCK_BYTES = 2**18
# Enough to tell UTF-16 and UTF-32 from UTF-8.
_START_BYTES = 4
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_DEPTH_CHANGES = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")


class Nesting:
    """Refuses JSON that is too deep, before the parser, which recurses, meets it."""

    def __init__(self, max_depth: int) -> None:
        self._max_depth, self._depth = max_depth, 0
        self._encoding = ""
        self._decoder: codecs.IncrementalDecoder | None = None
        self._start = self._backslash = b""
        self._in_string = False

    def feed(self, chunk: bytes) -> None:
        """Take the next bytes, of any length."""
        for start in range(0, len(chunk), BLOCK_BYTES):
            text = self._backslash + self._as_utf8(chunk[start : start + BLOCK_BYTES])
            if b"\\" in text:  # the same JSON, in which every quote begins or ends a string
                text = text.replace(b"\\\\", b"\\u005c").replace(b'\\"', b"\\u0022")
            self._backslash = b"\\" if text.endswith(b"\\") else b""
            parts = text.removesuffix(b"\\").split(b'"')
            self._measure_depth(b"".join(parts[self._in_string :: 2]))
            self._read(parts, self._in_string)
            self._in_string ^= len(parts) % 2 == 0

    def finish(self) -> None:
        """Called once all has been fed."""

    def _read(self, parts: list[bytes], in_string: bool) -> None:
        """For subclasses: the text between quotes. `in_string` says where the first part is."""

    def _as_utf8(self, chunk: bytes) -> bytes:
        if not self._encoding:
            self._start += chunk
            if len(self._start) < _START_BYTES:
                return b""
            chunk, self._encoding = self._start, json.detect_encoding(self._start)
            if self._encoding != "utf-8":
                self._decoder = codecs.getincrementaldecoder(self._encoding)("replace")
        return self._decoder.decode(chunk).encode() if self._decoder else chunk

    def _measure_depth(self, text: bytes) -> None:
        if changes := text.translate(_DEPTH_CHANGES, _NOT_BRACKETS):
            depths = self._depth + np.frombuffer(changes, "i1").cumsum()
            if depths.max() > self._max_depth:
                detail = f"The JSON is nested more than {self._max_depth} deep. Flatten it."
                raise InvalidInputError([Fault("", detail)])
            self._depth = int(depths[-1])
