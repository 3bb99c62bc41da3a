"""A study on disk. Nothing here imports torch, so that looking at a study takes no time."""
