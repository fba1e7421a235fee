"""The `torchdeblur` command: its flags, its plan of files, and the run."""
