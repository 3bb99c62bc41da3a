"""Time and memory, other tools, and what workers and kills do to a study."""
