"""The model of a margin whose runs come with gradients."""
