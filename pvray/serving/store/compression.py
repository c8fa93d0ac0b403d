"""The store's blobs, each one zstd frame."""

import pyarrow as pa


def compressed(content: bytes) -> bytes:
    return pa.compress(content, "zstd", asbytes=True)


def expanded(frame: bytes) -> bytes:
    """A frame that states its size needs no stream, which takes longer to open than a small frame to expand."""
    size = _stated_size(frame)
    if size is None:
        return pa.input_stream(pa.py_buffer(frame), compression="zstd").read()
    return pa.decompress(frame, size, "zstd", asbytes=True)


def _stated_size(frame: bytes) -> int | None:
    """Read the Frame_Content_Size of a frame that is one segment without a dictionary (RFC 8878)."""
    descriptor = frame[4]
    if descriptor & 0b100011 != 0b100000:
        return None
    length = 1 << (descriptor >> 6)
    return int.from_bytes(frame[5 : 5 + length], "little") + (256 if length == 2 else 0)
