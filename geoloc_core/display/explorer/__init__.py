"""The interactive map: its data, packed in Python, and the scripts in `web/` that draw it."""
