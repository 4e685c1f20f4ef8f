"""One file for each command: its options, declared once, and its steps."""
