"""The calibrators that Brenier isotonic regression is compared with."""
