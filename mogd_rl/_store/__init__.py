"""What is on disk, and its migrations."""
