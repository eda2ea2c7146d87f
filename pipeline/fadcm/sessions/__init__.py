"""The passes over buckets of users, to sums and a sample. No other code walks all rows."""
