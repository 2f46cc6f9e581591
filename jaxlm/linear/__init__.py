"""Linear models: the damped step, and the decrease that it predicts."""
