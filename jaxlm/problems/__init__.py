"""The kinds of `Problem` that `minimize` solves, and the task that each is made from."""
