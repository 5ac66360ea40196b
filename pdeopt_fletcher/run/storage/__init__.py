"""What a solve leaves on disk: checkpoints, summaries and pictures."""
