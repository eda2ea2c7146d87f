"""The changes that fadcm can propose, the list and the re-ranker, each with its lift and its off-policy check."""
