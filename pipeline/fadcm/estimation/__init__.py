"""Sessions, g and q, click rates, fatigue, and the check of the simulator."""
