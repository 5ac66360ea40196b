"""What the user stated, checked and rewritten."""
