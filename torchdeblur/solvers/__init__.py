"""Batched numerical solvers. They know nothing of images, and the first axis is the batch."""
