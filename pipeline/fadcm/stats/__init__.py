"""Estimates with 95% confidence intervals, and the variance formulas behind them."""
