"""What callers pass in, checked and brought to the one form that the methods work on."""
