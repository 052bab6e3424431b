"""The round without I/O: keys, masks, the quorum, the collector and the privacy ledger."""
