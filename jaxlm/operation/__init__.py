"""A solve as one JAX operation: its dispatch, its batching rule and its implicit derivative."""
