"""The fatigue-aware dependent click model (DCM): its parameters, reward, optimal order and simulation."""
