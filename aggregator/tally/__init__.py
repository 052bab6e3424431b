"""The collector, unmasking and the privacy ledger."""
