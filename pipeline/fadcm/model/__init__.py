"""The fatigue-aware dependent click model: the world, its reward, Algorithm 1 and the simulated user."""
