"""One file for each command: its options, declared once, and its steps."""

COMMANDS = (
    "compress",
    "image",
    "check",
    "selfcal",
    "export",
    "info",
    "plan",
    "predict",
    "simulate",
    "study",
    "costs",
    "demo",
)
