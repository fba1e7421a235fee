"""The learned prior: data steps that alternate with a network, and the weights of that network."""
