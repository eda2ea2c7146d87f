"""A/B tests: each user's sums from all rows, the lifts between arms, and the size that a test needs."""
