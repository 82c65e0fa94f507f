"""`python -m geoloc_core` is the `geoloc` command."""

from geoloc_core.cli import main

if __name__ == "__main__":
    main()
