"""The stages of training. Each changes the run, and returns what there is to log."""
