"""The stages that estimate the rates of the likelihood, and place the multimappers by them."""
