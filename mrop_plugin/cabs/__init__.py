"""Stimela cab definitions, generated from the option declarations."""
