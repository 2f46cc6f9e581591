"""Reading a user's function as a program."""
