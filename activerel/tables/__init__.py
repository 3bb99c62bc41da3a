"""The one reader of tables: of told runs, of measurements, and of what a solver wrote. It needs no torch."""
