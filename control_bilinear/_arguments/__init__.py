"""The caller's arguments become checked numbers, before any long work."""
