"""Parses input files into validated rows, with one module per format. Independent of the store."""
