"""Declaring, checking and grouping the commands' options, and the base of their results."""
