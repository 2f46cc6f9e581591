"""The search for a ready model's start."""
