"""Stopping criteria, and the runs that they ask for."""
