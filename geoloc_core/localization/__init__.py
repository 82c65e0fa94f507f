"""`locate`: from a measurement table to a table of fixes."""
