"""Replay policies on a log's shuffled pages. docs/replay.md explains the method."""
