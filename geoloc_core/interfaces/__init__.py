"""What plugins are written against: the four interfaces, and what passes through them."""
