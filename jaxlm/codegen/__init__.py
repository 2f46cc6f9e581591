"""Rewriting a traced program for speed, and compiling it once."""
