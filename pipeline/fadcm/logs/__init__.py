"""Find, unpack, validate and store log files, and write synthetic ones."""
