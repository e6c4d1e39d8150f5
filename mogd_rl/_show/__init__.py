"""Progress, tables and pictures."""
