"""The algorithms. Nothing here touches a file."""
