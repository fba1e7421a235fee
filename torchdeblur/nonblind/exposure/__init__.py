"""Restoration under the camera's model, on which the default and the learned prior build."""
