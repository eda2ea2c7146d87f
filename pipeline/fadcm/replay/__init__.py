"""The replay engine, regret statistics, and the paper's experiments."""
