"""The sparse solver: a projection onto a basis that grows until the answer settles."""
