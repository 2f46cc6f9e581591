"""Checking what the user gave, and putting it in the solver's form."""
