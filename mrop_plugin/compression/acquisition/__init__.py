"""Compressing an observation as it is made, from visibility matrices or antenna voltages."""
