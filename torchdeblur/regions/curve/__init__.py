"""The camera's curve, which shows only once the blur is known."""
