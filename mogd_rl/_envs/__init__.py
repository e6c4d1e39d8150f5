"""From users' environments to arrays. Nothing here loads torch."""
