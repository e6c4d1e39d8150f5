"""Comparisons with linear scalarization and with peer libraries. See docs/benchmarks.md."""
