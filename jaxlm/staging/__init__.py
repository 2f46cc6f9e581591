"""Tracing user functions afresh, and compiling each computation once."""
