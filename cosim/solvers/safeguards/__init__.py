"""Safeguards around the back ends."""
