"""Seeded skies and observations. Inference never imports this package."""
