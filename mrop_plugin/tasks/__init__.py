"""One file for each command: its options, declared once, and its steps."""

COMMANDS = ("compress", "image", "info", "plan", "predict", "simulate", "study", "costs", "demo")
