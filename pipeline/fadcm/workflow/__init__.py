"""Whole runs: the workspace, the order of the stages, and the history of results."""
