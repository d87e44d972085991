"""What a solve over a horizon returns, and its file."""
