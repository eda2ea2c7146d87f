"""Off-policy evaluation: estimate another policy's clicks on a log by reweighting its rows.

`ranking` defines the ranking to evaluate, `weights` gives each row its importance weight, `click_model` its
predicted clicks, and `interaction_model` the effect of the items above it. `estimates` runs the estimators on them.
`estimator` explains how to add one.
"""
