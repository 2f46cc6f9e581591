"""Linear models for a Jacobian that is made of small dense blocks."""
