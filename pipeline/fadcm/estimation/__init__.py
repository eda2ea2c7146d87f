"""Statistics on the sums and the sample: g and q, click rates, fatigue and the worlds. It opens no file."""
