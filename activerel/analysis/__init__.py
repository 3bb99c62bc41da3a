"""What a finished surrogate says beyond pf."""
