"""Tables as other programs lay them out, turned into one row for each detection."""
