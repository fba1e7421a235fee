"""Pictures of any size as patches of one size, and how well a blur explains each patch."""
