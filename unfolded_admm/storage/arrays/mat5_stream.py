"""The bytes of one top-level element of a version 5 MAT-file, unpacked a block at a time."""

import zlib
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

BLOCK = 1 << 20


class ElementStream:
    """Reads `length` bytes of `file` from `start`. `order` is the byte order, "<" or ">"."""

    def __init__(self, file: BinaryIO, order: str, start: int, length: int, compressed: bool):
        self.order = order
        self._file, self._start, self._length, self._compressed = file, start, length, compressed
        self.rewind()

    def rewind(self) -> None:
        self.position = 0
        self._consumed = 0
        self._inflater = zlib.decompressobj()

    def seek(self, position: int) -> None:
        if not self._compressed:
            self.position = self._consumed = position
            return
        if position < self.position:
            self.rewind()
        for _ in self.blocks(position - self.position):
            pass

    def blocks(self, size: int) -> Iterator[bytes]:
        while size:
            block = self._some(min(size, BLOCK))
            if not block:
                raise EOFError("a variable ends early")
            size -= len(block)
            yield block

    def read(self, size: int) -> bytes:
        return b"".join(self.blocks(size))

    def words(self, count: int) -> list[int]:
        return list(np.frombuffer(self.read(4 * count), self.order + "u4").tolist())

    def tag(self) -> tuple[int, int, int]:
        """The next element's data type, its bytes, and the padding that follows them."""
        (first,) = self.words(1)
        if small := first >> 16:  # up to four bytes share eight with their tag
            if small > 4:
                raise ValueError("a tag is malformed")
            return first & 0xFFFF, small, 4 - small
        (size,) = self.words(1)
        return first, size, -size % 8

    def short_element(self, dtype: str) -> np.ndarray:
        """The next element, which is part of a header."""
        _, size, padding = self.tag()
        if size > BLOCK:
            raise ValueError("a header is too long")
        return np.frombuffer(self.read(size + padding)[:size], self.order + dtype)

    def verify(self) -> None:
        """Read past the last value, which makes zlib compare its checksum."""
        self._some(BLOCK)

    def _some(self, most: int) -> bytes:
        if not self._compressed:
            block = self._stored(most)
        else:
            block = b""
            while not block and not self._inflater.eof:
                packed = self._inflater.unconsumed_tail or self._stored(1 << 16)
                block = self._inflater.decompress(packed, most)
                if not packed:
                    break
        self.position += len(block)
        return block

    def _stored(self, most: int) -> bytes:
        self._file.seek(self._start + self._consumed)
        block = self._file.read(max(min(most, self._length - self._consumed), 0))
        self._consumed += len(block)
        return block
