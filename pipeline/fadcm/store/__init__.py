"""Which files make up the log, which of them are new, and their rows as Parquet parts."""
