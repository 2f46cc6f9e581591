"""How a tangent step moves the parameters."""
