"""The store: finds the log's files, reads the new or changed ones, and keeps their rows as Parquet parts."""
