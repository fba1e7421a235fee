"""The search for a blur that changes across the frame, because the camera rolled."""
