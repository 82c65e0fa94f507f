"""Reading and writing files. One reader serves every command."""
