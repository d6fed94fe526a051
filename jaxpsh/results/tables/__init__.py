"""What a fit says, as frames and as text."""
