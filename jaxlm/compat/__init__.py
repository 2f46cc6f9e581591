"""The interfaces of other solvers. Each layer translates, and calls down."""
