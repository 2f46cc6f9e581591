"""What a result can do: bands, derived values, profile intervals and the bootstrap."""
