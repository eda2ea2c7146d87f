"""Synthetic logs, and how to recognise them."""
