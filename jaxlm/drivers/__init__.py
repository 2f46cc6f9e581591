"""The loops that join the two halves of the iteration, and the derivatives around them."""
