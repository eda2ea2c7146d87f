"""The built-in bandit policies. `interface` defines what a custom policy implements."""
