"""Reading scenarios, and drawing measurements from them."""
