"""What every other part needs: errors, methods, claims, and helpers for tensors and ranks."""
