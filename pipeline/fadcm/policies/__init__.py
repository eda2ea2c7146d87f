"""Bandit policies, one a file. `interface` is what a policy of your own implements."""
