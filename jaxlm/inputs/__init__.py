"""What users hand in, read once: arrays, tables, units, names, bounds and functions."""
