"""Derivatives of a finished solve, from its optimality conditions."""
