"""The terms of the click model. `term.Term` is their interface, and `behaviour.TERMS` lists them."""
