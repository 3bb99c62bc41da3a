"""Sample paths of a posterior."""
