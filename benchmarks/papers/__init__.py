"""Each published method against the tables of its own paper."""
