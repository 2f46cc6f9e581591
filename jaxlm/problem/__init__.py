"""The user's arguments, checked, and the evaluators that give the linear model at a point."""
