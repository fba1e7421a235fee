"""A subject that moved before a scene that did not, restored by a network of its own."""
