"""Maps, tables and pages, from fixes and plain data. Pictures never touch pyplot's state."""
