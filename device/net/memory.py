"""Share the chip's memory between Python's heap and TLS, once and for good. MicroPython only.

A heap that runs out takes the largest free block, even if TLS will need it, and gives it back
whenever it is empty. So the heap is made to grow now, while TLS's part is held, and is kept so.
"""

import gc
import io

import tls

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_PAST_FIRST_AREA_BYTES = 70_000
"""That is 56 KB on an ESP32, and 64 KB on an S3 or a C3."""


def grow_heap() -> "Any":
    """Returns an object in the new area, which the caller has to keep."""
    context: Any = tls.SSLContext(tls.PROTOCOL_TLS_CLIENT)
    held: list[Any] = []
    pieces: list[Any] = [None]
    try:
        # One connection's buffers, and as much again for the handshake and the sockets.
        for _ in range(2):
            held.append(
                context.wrap_socket(
                    io.BytesIO(), server_hostname="x", do_handshake_on_connect=False
                )
            )
    except (OSError, MemoryError):
        pass
    try:
        gc.collect()
        for _ in range((_PAST_FIRST_AREA_BYTES - gc.mem_alloc()) // 256):
            pieces.append(bytes(239))
    except MemoryError:
        pass
    for connection in held:
        connection.close()
    last = pieces.pop()
    # The collector takes any stale pointer to the list for a use of it.
    while pieces:
        pieces[-1] = None
        pieces.pop()
    return last
