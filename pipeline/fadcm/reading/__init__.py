"""From bytes to checked rows, one format a file. It knows nothing of the store."""
