"""The keys that an operator derives from its one secret."""

import hmac

from shared.masks import KEY_BYTES


def derive_key(secret: bytes, purpose: str, device: int) -> bytes:
    """A device's key, so that an operator stores one secret and not one for each home."""
    return hmac.digest(secret, purpose.encode() + device.to_bytes(4), "sha256")[:KEY_BYTES]
