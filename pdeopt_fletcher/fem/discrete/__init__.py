"""The mathematics of a steady statement on its mesh."""
