"""From audio recordings to arrival times."""
