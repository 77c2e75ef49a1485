"""What would make an answer wrong, and the words that name its cause."""
