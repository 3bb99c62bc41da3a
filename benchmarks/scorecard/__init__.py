"""Which cases a tier runs, what their scores come to, and how that compares with the baseline."""
