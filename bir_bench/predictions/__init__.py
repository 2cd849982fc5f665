"""A user's file of scores: guess its layout, load it, prove the guess; then evaluate, fit or apply."""
