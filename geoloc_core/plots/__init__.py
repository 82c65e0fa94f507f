"""Pictures. They are plain `Figure`s, so pyplot and its global state are never touched."""
