"""Maps, tables and results on disk."""
