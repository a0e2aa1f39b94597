"""Writing a gzip file on several threads. Compression takes most of the time that a large image needs to be saved."""

import io
import os
import struct
import zlib
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

_PIECE_BYTES = 2**20
_MOST_THREADS = 8
_FASTEST = 1
_HEADER = b"\x1f\x8b\x08\0\0\0\0\0\x04\xff"  # deflate, with no name and no time, so equal data give equal files


@contextmanager
def open_gzip(path: Path) -> Iterator[io.RawIOBase]:
    """A stream to write to, from start to end. The file is one ordinary gzip member, which any program can read."""
    n_threads = min(os.cpu_count() or 1, _MOST_THREADS)
    with path.open("wb") as file, ThreadPoolExecutor(n_threads) as pool:
        stream = _Stream(file, pool, most_pending=2 * n_threads)
        yield stream
        stream.finish()


class _Stream(io.RawIOBase):
    """Compresses pieces on their own. Each ends on a byte boundary, so together they form one deflate stream."""

    def __init__(self, file: BinaryIO, pool: Executor, most_pending: int) -> None:
        self._file = file
        self._pool = pool
        self._most_pending = most_pending
        self._pending: deque[Future[bytes]] = deque()
        self._piece = bytearray()
        self._length = 0
        self._checksum = 0
        file.write(_HEADER)

    def write(self, data: Any) -> int:
        content = bytes(data)
        self._length += len(content)
        self._checksum = zlib.crc32(content, self._checksum)
        for start in range(0, len(content), _PIECE_BYTES):
            self._piece += content[start : start + _PIECE_BYTES]
            if len(self._piece) >= _PIECE_BYTES:
                self._submit(zlib.Z_SYNC_FLUSH)
        return len(content)

    def tell(self) -> int:
        return self._length

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if (offset, whence) != (self._length, os.SEEK_SET):
            raise io.UnsupportedOperation("a gzip stream is written from start to end")
        return offset

    def finish(self) -> None:
        """Write what is left, and the checksum."""
        self._submit(zlib.Z_FINISH)
        for compressed in self._pending:
            self._file.write(compressed.result())
        self._file.write(struct.pack("<II", self._checksum, self._length % 2**32))

    def _submit(self, ending: int) -> None:
        self._pending.append(self._pool.submit(_deflate, self._piece, ending))
        self._piece = bytearray()
        if len(self._pending) > self._most_pending:
            self._file.write(self._pending.popleft().result())


def _deflate(piece: bytearray, ending: int) -> bytes:
    compressor = zlib.compressobj(_FASTEST, wbits=-zlib.MAX_WBITS)
    return compressor.compress(piece) + compressor.flush(ending)
