"""Sessionizes the log in buckets of users, giving aggregates over all users and a sample for fitting."""
