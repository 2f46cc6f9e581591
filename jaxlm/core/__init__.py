"""`minimize`: the Levenberg-Marquardt iteration, its policies, and the checks of its ending."""
