"""The sparse solver: it projects the plant onto a basis that grows until the result converges."""
