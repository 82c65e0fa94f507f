"""Results for people to read: on a terminal, or as one HTML file."""
