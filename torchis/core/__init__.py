"""The values that everything passes around, and small helpers."""
