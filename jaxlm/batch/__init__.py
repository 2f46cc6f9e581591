"""Scheduling many independent solves."""
