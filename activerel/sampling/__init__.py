"""Designs, Markov kernels, sequential Monte Carlo and mixtures, all in standard normal space."""
