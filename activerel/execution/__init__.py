"""Running the simulator: here, in local processes or on a cluster."""
