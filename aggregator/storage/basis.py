"""A mark of the facts that a change is based on, so that a change from an old page is refused."""

import hashlib

from aggregator.errors import ConflictError


def basis_of(*facts: object) -> str:
    """The facts are plain values, whose `repr` is the same in every process."""
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:12]


def require_basis(given: str | None, current: str, what: str) -> None:
    """`what` is a clause, such as "the orders have changed". With no basis given, all is well."""
    if given and given != current:
        raise ConflictError(f"{what} since you looked, so nothing was done. Look again first.")
