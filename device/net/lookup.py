"""Ask for an address (RFC 1035) and for the time (RFC 4330).

MicroPython's own `getaddrinfo` and `ntptime` would stop the control loop for seconds.
"""

import os

from device.net.waiting import ask

TYPE_CHECKING = False
if TYPE_CHECKING:
    from device.net.waiting import Task

_DNS_PORT = 53
_NTP_TO_UNIX_S = 2_208_988_800


def find_address(host: str, server: str) -> "Task":
    """Returns an IPv4 address, or None."""
    labels = host.encode().split(b".")
    if labels[-1].isdigit():
        return host
    name = b"".join(bytes((len(label),)) + label for label in labels)
    query = os.urandom(2) + b"\1\0\0\1\0\0\0\0\0\0" + name + b"\0\0\1\0\1"

    def read(reply: bytes) -> str | None:
        at = len(query)
        if reply[:2] != query[:2] or reply[3] & 15 or reply[12:at].lower() != query[12:]:
            return None
        for _ in range(reply[7]):
            # Pass over the record's name: labels, then a zero or a pointer of two bytes.
            while 0 < reply[at] < 192:
                at += reply[at] + 1
            at += 12 if reply[at] else 11
            size = reply[at - 2] << 8 | reply[at - 1]
            if reply[at - 10 : at - 6] == b"\0\1\0\1" and size == 4 <= len(reply) - at:
                return ".".join(str(byte) for byte in reply[at : at + 4])
            at += size
        return None

    return (yield from ask(server, _DNS_PORT, query, read))


def unix_time(ip: str, port: int) -> "Task":
    """Returns whole seconds, or None."""
    # A server echoes the request's timestamp, so a random one shows that it saw the request.
    nonce = os.urandom(8)

    def read(reply: bytes) -> int | None:
        unsynchronised = reply[0] >> 6 == 3 or not 0 < reply[1] < 16
        if unsynchronised or reply[0] & 7 != 4 or reply[24:32] != nonce:
            return None
        # A stamp of all zeros or all ones is no time, and no server takes long to reply.
        heard, seconds = int.from_bytes(reply[32:36], "big"), int.from_bytes(reply[40:44], "big")
        if not 0 < seconds < 0xFFFFFFFF or abs(seconds - heard) > 2:
            return None
        # The modulus carries the count past its wrap in 2036.
        return (seconds + (reply[44] >> 7) - _NTP_TO_UNIX_S) % (1 << 32)

    return ask(ip, port, b"\x23" + bytes(39) + nonce, read)
