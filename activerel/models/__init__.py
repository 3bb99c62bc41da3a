"""The kriging model, and fast prediction with it or with any other BoTorch model."""

from activerel.models.kriging.model import Kriging

__all__ = ["Kriging"]
