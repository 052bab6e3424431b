"""The messages of an update over the air. docs/updates.md is the specification."""

PROGRESS, OFFER, CHUNK = 5, 6, 7
"""Kinds of message."""
MANIFEST, MANIFEST_BYTES = ">BB8s3sII32s", 53
"""Version and kind, the fleet, the firmware's version, a serial number, the size, the SHA-256."""
HEAD, HEAD_BYTES = ">BBBII", 11
"""Of progress and of a chunk: version and kind, a state, the serial number and an offset."""
CHUNK_BYTES = 512
MOST_UPDATE_BYTES = 400_000

FETCHING, READY, WENT_BACK = 0, 1, 2
NOT_SIGNED, NOT_NEWER, NOT_OURS, DAMAGED, NO_ROOM = 3, 4, 5, 6, 7
