"""Fields for ParaView, pictures and checkpoints."""
