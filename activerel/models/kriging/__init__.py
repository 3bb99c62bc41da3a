"""The built-in Gaussian process: its fit, its equations and its BoTorch model."""
