"""Results as plain data, which saving and drawing read."""
