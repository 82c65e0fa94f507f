"""Finding what is installed, and choosing among it."""
