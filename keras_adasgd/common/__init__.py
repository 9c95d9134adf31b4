"""What the paper's optimizer and our own two have in common."""
