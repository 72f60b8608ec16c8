"""The sparse solver: a large plant is projected onto a basis that grows until the answer settles."""
