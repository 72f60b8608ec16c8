"""Validation and conversion of the caller's arguments, before any long work."""
