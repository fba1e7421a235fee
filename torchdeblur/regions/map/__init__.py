"""The map of the blur: a small network that tells what blurs each region, and by how much."""
