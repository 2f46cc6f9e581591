"""Batches on a CPU: blocks with one fit in each vector lane."""
