"""Many solves at once: in vector lanes on a CPU, in stages on an accelerator, in chunks."""
