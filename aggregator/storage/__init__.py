"""The store, its schema, the log of changes and private files."""
