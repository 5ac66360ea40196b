"""Shapes: the displacement of the mesh as one more state, and a pressure on its boundary as the control."""
