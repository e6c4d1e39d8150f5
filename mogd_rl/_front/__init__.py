"""Many trade-offs."""
