"""The Levenberg-Marquardt iteration and its policies."""
