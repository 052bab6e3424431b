"""How an onlooker would try to tell on from off."""

import numpy as np

from aggregator.tally.keys import derive_key
from shared.masks import Mask
from shared.wire import decode_report


def best_guess(seen, truth):
    """Learn on half of the reports what each range of values means, and score on the rest."""
    half = len(seen) // 2
    values = np.unique(seen[:half])
    edges = np.quantile(seen[:half], np.linspace(0, 1, 33)[1:-1]) if len(values) > 32 else values
    edges = np.unique(np.r_[edges, seen[:half][truth[:half]].min()])
    bins = np.searchsorted(edges, seen, "right")
    on = np.bincount(bins[:half], 2.0 * truth[:half] - 1, len(edges) + 1) > 0
    return (on[bins[half:]] == truth[half:]).mean()


def without_masks(report, *secrets):
    """What is left of a report's first slot for someone who holds these parties' secrets."""
    number, device, nonce, slots = decode_report(report)
    word = int.from_bytes(slots[:4])
    for secret in secrets:
        word -= Mask(derive_key(secret, "mask", device)).words(nonce, number, 1)[0]
    return (word + 2**31) % 2**32 - 2**31
