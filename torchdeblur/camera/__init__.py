"""What an image tells of its making: its noise, its white level and its saturation."""
